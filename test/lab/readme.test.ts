// The README's two commands, typed as they stand there: for a cloud server behind a one-to-one NAT, whose provider
// denies all that the administrator has not opened. What they install lands on mounts that only the lab sees.
import { chownSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.ts';
import { type Lab, type Machine, NOBODY, type Program, waitFor, withLab } from './harness/index.ts';

needs('lab', 'bash', 'script', 'systemd-analyze');

/** A converter refuses the lab's usual documentation addresses. Like them, these exist only in the lab. */
const WEB = { address4: '44.0.0.2', address6: '2a00::2' };
const [PUBLIC, NEXT_PUBLIC, PRIVATE] = ['44.1.0.2', '44.1.0.3', '172.31.0.2'];
const SERVICE = '/etc/systemd/system/plait-converter.service';

const readme = readFileSync('README.md', 'utf8');
const ON_SERVER = /^sudo (plait admin init \S+)/m.exec(readme)![1]!;
const ON_LAPTOP = /^(plait up) plait:\/\/join\//m.exec(readme)![1]!;

async function addCloudServer(lab: Lab): Promise<Machine> {
  const server = await lab.addServer('cloud', PRIVATE, 'fd00:c::2');
  await server.run(`ip address del fd00:c::2/64 dev eth0; mkdir /run/etc /run/work
    for folder in /usr/local/lib /var/lib; do mount -t tmpfs -o mode=755 tmpfs $folder; done
    mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/work overlay /etc`);
  await lab.net.nft(`table ip cloud {
    set tcp_open { type inet_service; }
    set udp_open { type inet_service; }
    chain inward { type nat hook prerouting priority -100; ip daddr { ${PUBLIC}, ${NEXT_PUBLIC} } dnat to ${PRIVATE}; }
    chain outward { type nat hook postrouting priority 90; iifname "cloud" snat to ${PUBLIC}; }
    chain firewall {
      type filter hook forward priority 0
      oifname != "cloud" accept
      ct state established,related accept
      ct status dnat tcp dport @tcp_open accept
      ct status dnat udp dport @udp_open accept
      drop
    }
  }`);
  return server;
}

/** A user's shell with no PLAIT_HOME. With `terminal`, the command can ask questions. */
function shell(lab: Lab, machine: Machine, uid: number) {
  const home = lab.home(machine.name);
  chownSync(home, uid, uid);
  const unset = ['PLAIT_HOME', 'SUDO_UID', 'XDG_CONFIG_HOME', 'XDG_DATA_HOME', 'XDG_STATE_HOME'];
  const env = {
    ...Object.fromEntries(unset.map((name) => [name, undefined])),
    HOME: home,
    NO_COLOR: '1',
    SHELL: '/bin/sh',
    PATH: `${join(lab.directory, 'bin')}:${process.env.PATH}:/usr/sbin`,
  };
  return (line: string, { terminal = false } = {}) =>
    machine.spawn(terminal ? ['script', '-qec', line, '/dev/null'] : ['bash', '-ec', line], { env, uid });
}

async function answer(program: Program, question: string, text: string): Promise<void> {
  await waitFor(`the question "${question}"`, () => new RegExp(question).test(program.output) || !program.running);
  program.child.stdin.write(`${text}\n`);
}

test('two commands take a laptop from nothing to a bond through a cloud server', { timeout: 300_000 }, () =>
  withLab({ wifi0: { mbit: 30, rttMs: 10 }, cell0: { mbit: 30, rttMs: 10 } }, async (lab) => {
    mkdirSync(join(lab.directory, 'bin'));
    symlinkSync(lab.plaitCommand.at(-1)!, join(lab.directory, 'bin/plait'));
    const [cloud, web] = await Promise.all([addCloudServer(lab), lab.addServer('web', WEB.address4, WEB.address6)]);
    await lab.startOrigin({ machine: web });
    const [server, laptop] = [shell(lab, cloud, 0), shell(lab, lab.laptop, NOBODY)];

    // With nobody to ask, it prints no invitation to the private address.
    await expect(server(ON_SERVER).result()).rejects.toThrow(/knows only its private address.*--address/);
    const init = server(ON_SERVER, { terminal: true });
    await answer(init, 'Public address', '0.0.0.0');
    await answer(init, 'no laptop can dial[^]*Public address', PUBLIC);
    const printed = await init.result();
    expect(printed).toContain('The converter is running');
    expect(await cloud.run(`systemd-analyze verify ${SERVICE} 2>&1 | grep plait || true`)).toBe('');
    expect(await cloud.run(`grep ^Exec ${SERVICE}`)).not.toContain('/usr/bin/plait');

    for (const [, protocol, port] of printed.matchAll(/^ +(TCP|UDP) (\d+)/gm)) {
      await lab.net.nft(`add element ip cloud ${protocol!.toLowerCase()}_open { ${port} }`);
    }
    const line = /^plait up \S+/m.exec(printed)![0];
    expect(line.startsWith(ON_LAPTOP)).toBe(true);
    const up = laptop(line, { terminal: true });
    await answer(up, 'Trust it and join', 'y');
    await answer(up, 'cellular data[^]*Your choice', '2');
    await answer(up, 'Which applications[^]*Your choice', '3');
    expect(await up.result()).toMatch(/uses (wifi0 and cell0|cell0 and wifi0) together/);

    const bonds = async () => {
      const before = lab.carried();
      expect((await lab.download(3_000_000, { address: WEB.address4 })).peer).toBe(PUBLIC);
      const after = lab.carried();
      return Math.min(after.wifi0 - before.wifi0, after.cell0 - before.cell0) > 500_000;
    };
    await waitFor('both links to carry a download', bonds, 60_000);
    expect(await laptop('plait autostart').result()).toBe('on\n');
    expect(await laptop('plait logs').result()).toContain('Plait has started');
    expect(await server('plait logs').result()).toContain('my-laptop');

    // The same line works again, and asks nothing twice. With the helper, the links use native MPTCP.
    expect(await laptop('plait down; plait autostart').result()).toMatch(/has stopped.*\noff/);
    await expect(lab.download(1, { address: WEB.address4 })).rejects.toThrow('connection refused');
    await lab.startHelper();
    expect(await laptop(line, { terminal: true }).result()).toMatch(/by native MPTCP[^]*together/);
    await waitFor('both links to carry a download', bonds, 60_000);

    // A new address reaches the enrolled laptop, with no restart of either end.
    expect(await server(`plait admin init --address ${NEXT_PUBLIC}`).result()).not.toContain('Copying');
    await waitFor('the new address', async () => (await laptop('plait status').result()).includes(NEXT_PUBLIC));

    await Promise.all([laptop('plait down').result(), server('plait admin uninstall').result()]);
    expect(await cloud.run('find /run/etc/systemd /usr/local/lib -iname "*plait*"')).toBe('');
  }),
);
