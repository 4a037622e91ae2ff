// A virtual machine under software emulation. QEMU runs in the lab's router, so its cables lead nowhere else.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { inject } from 'vitest';
import { type Lab, type Program, waitFor } from '../lab/harness/index.ts';
import { askAgent, askMonitor } from './qmp.ts';

export interface Cable {
  /** The router's end. A device of that name is replaced. */
  readonly name: string;
  /** The router's addresses on it, with their prefix lengths. */
  readonly addresses: readonly string[];
  /** QEMU's device, with its options. */
  readonly device: string;
}

interface Ending {
  exited: boolean;
  exitcode?: number;
  'out-data'?: string;
  'err-data'?: string;
}

const BOOT_TIMEOUT_MS = 900_000;
/** Each question costs the guest dearly. */
const POLL_MS = { first: 250, last: 2000 };
const KERNEL_OPTIONS = 'root=/dev/vda rw console=ttyS0 quiet mitigations=off systemd.default_timeout_start_sec=600';

export class Guest {
  private constructor(
    private readonly qemu: Program,
    private readonly sockets: { agent: string; monitor: string },
  ) {}

  /** The image stays as it is. The machine ends with the lab. */
  static async boot(lab: Lab, name: string, cables: readonly Cable[]): Promise<Guest> {
    const { image, share } = inject('system');
    const file = (suffix: string) => join(lab.directory, `${name}.${suffix}`);
    const sockets = { agent: file('agent'), monitor: file('monitor') };
    for (const cable of cables) {
      await lab.net.run(`ip link delete ${cable.name} || true; ip tuntap add ${cable.name} mode tap
        for address in ${cable.addresses.join(' ')}; do ip address add $address dev ${cable.name}; done
        ip link set ${cable.name} up`);
    }
    await lab.net.spawn(['qemu-img', 'create', '-f', 'qcow2', '-F', 'raw', '-b', image.disk, file('disk')]).result();
    const options = [
      ['-accel', 'tcg', '-m', 2048, '-nodefaults', '-display', 'none', '-vga', 'std', '-serial', 'stdio'],
      ['-kernel', image.kernel, '-initrd', image.initrd, '-append', KERNEL_OPTIONS],
      ['-drive', `file=${file('disk')},if=virtio,cache=unsafe`],
      ['-virtfs', `local,path=${share},mount_tag=share,security_model=none,readonly=on`],
      ['-qmp', `unix:${sockets.monitor},server=on,wait=off`],
      ['-chardev', `socket,id=agent,path=${sockets.agent},server=on,wait=off`],
      ...['virtio-rng', 'qemu-xhci', 'virtio-serial'].map((device) => ['-device', device]),
      ['-device', 'virtserialport,chardev=agent,name=org.qemu.guest_agent.0'],
      ...cables.map(({ name: id }) => ['-netdev', `tap,id=${id},ifname=${id},script=no,downscript=no`]),
      ...cables.map(({ name: id, device }) => ['-device', `${device},netdev=${id}`]),
    ];
    const guest = new Guest(lab.net.spawn(['qemu-system-x86_64', ...options.flat()]), sockets);
    await guest.started();
    await guest.run('mount -t 9p -o ro,msize=512000 share /mnt; cp -r /mnt /srv/test; umount /mnt');
    return guest;
  }

  /** Runs a shell script as root. It stops at its first failure, and returns its standard output. */
  async run(script: string): Promise<string> {
    const { agent } = this.sockets;
    const env = ['PATH=/usr/sbin:/usr/bin', 'HOME=/root', 'DEBIAN_FRONTEND=noninteractive'];
    const command = { path: '/bin/bash', arg: ['-eo', 'pipefail', '-c', script], env, 'capture-output': true };
    const { pid } = await askAgent<{ pid: number }>(agent, 'guest-exec', command);
    for (let pause = POLL_MS.first; ; pause = Math.min(1.5 * pause, POLL_MS.last)) {
      await sleep(pause);
      const ending = await askAgent<Ending>(agent, 'guest-exec-status', { pid });
      if (!ending.exited) continue;
      const [out, err] = [ending['out-data'], ending['err-data']].map((data = '') =>
        Buffer.from(data, 'base64').toString(),
      );
      if (ending.exitcode !== 0) throw new Error(`${script}\nfailed (${ending.exitcode}):\n${out}${err}`);
      return out!.trim();
    }
  }

  async reboot(): Promise<void> {
    const bootId = () => this.run('cat /proc/sys/kernel/random/boot_id');
    const before = await bootId();
    await this.run('systemd-run --on-active=1 --timer-property=AccuracySec=1 systemctl reboot');
    await waitFor('the next boot', async () => (await bootId()) !== before, BOOT_TIMEOUT_MS);
    await this.started();
  }

  /** To RAM, by way of logind and ACPI. */
  async suspend(ms: number): Promise<void> {
    const { monitor } = this.sockets;
    await this.run('systemd-run --on-active=1 --timer-property=AccuracySec=1 systemctl suspend');
    const state = async () => (await askMonitor<{ status: string }>(monitor, 'query-status')).status;
    await waitFor('the machine to sleep', async () => (await state()) === 'suspended', BOOT_TIMEOUT_MS);
    await sleep(ms);
    await askMonitor(monitor, 'system_wakeup');
    await this.started();
  }

  private async started(): Promise<void> {
    const answers = () => this.run('systemctl is-system-running --wait || true');
    await waitFor('the machine to start', async () => !this.qemu.running || (await answers()), BOOT_TIMEOUT_MS);
    if (!this.qemu.running) throw new Error(`QEMU has ended:\n${this.qemu.output}`);
  }
}
