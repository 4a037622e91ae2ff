// What is done to the laptop and the server alike.
import type { Guest } from './guest.ts';

export async function install(guest: Guest, ...packages: ('plait' | 'released' | 'nodejs')[]): Promise<void> {
  await guest.run(`apt-get install -y ${packages.map((name) => `/srv/test/${name}.deb`).join(' ')}`);
}

/** Files outside the users' homes, processes, units, devices, rules and routes that are Plait's. */
export function traces(guest: Guest): Promise<string> {
  return guest.run(`{ find /etc /usr /var /opt /run /dev/shm -iname '*pl[a]it*'; ps -eo args; systemctl list-units --all
    ip link; nft list tables; ip rule; ip -6 rule; ip route show table all; ip -6 route show table all
    } | grep -iE 'pl[a]it|^32765:' || true`);
}

/** The end of what the system and Plait have logged. */
export function journal(guest: Guest): Promise<string> {
  return guest.run(`journalctl --boot --no-pager --no-hostname | grep -v 'runuser\\|qemu-ga' | tail -n 60
    tail -n 40 /home/*/.local/state/plait/agent.log /var/lib/plait-converter/logs/converter.log 2> /dev/null || true`);
}
