// The lab's machines and the links between them.
import { chmodSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { CONVERTER, CONVERTER6, LINK_NAMES, type LinkName, LINKS, ORIGIN, ORIGIN6 } from './addresses.ts';
import { Machine, type Program, type RunOptions } from './machine.ts';
import { waitFor } from './wait.ts';

export interface Shape {
  mbit: number;
  rttMs: number;
  /** The drop-tail queue in each direction. Default 40. */
  queueMs?: number;
  /** From 0 to 1, in each direction. */
  loss?: number;
  /** Larger packets vanish with no ICMP error. */
  mtu?: number;
  /** A token bucket before the queue. */
  policed?: { mbit: number; bucketBytes: number };
  /** A file in Mahimahi's format, which serves the queue toward the laptop in place of `mbit`. */
  recording?: string;
}

/** A link with a shape is a pair of TAP devices with a process between. One without is a veth pair: far cheaper. */
export type LabOptions = Partial<Record<LinkName | 'origin', Shape>>;

export const ROOT = fileURLToPath(new URL('../../..', import.meta.url));

export function harnessProgram(name: string): URL {
  return new URL(`programs/${name}.ts`, import.meta.url);
}

export class LabNetwork {
  /** For the test's files. Every user can read it. */
  readonly directory = mkdtempSync(join(tmpdir(), 'plait-lab-'));
  readonly machines: Machine[] = [];
  laptop!: Machine;
  /** The router. Its ends of the links are `wifi0-net` and `cell0-net`; each server's is named after the server. */
  net!: Machine;
  converter!: Machine;
  origin!: Machine;
  private readonly shapers = new Map<LinkName, Program>();
  private readonly bundles = new Map<string, Promise<string>>();

  protected async build(options: LabOptions): Promise<void> {
    chmodSync(this.directory, 0o755);
    symlinkSync(join(ROOT, 'node_modules'), join(this.directory, 'node_modules'));
    [this.laptop, this.net] = await Promise.all([this.addMachine('laptop'), this.addMachine('net')]);
    const translate = LINK_NAMES.map((name) => `iifname "${name}-net" snat ip to ${LINKS[name].nat}`).join('\n');
    await this.net.run('echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding; nft -f -', {
      input: `table inet lab {
        set cut { type ifname; }
        chain arrive { type filter hook prerouting priority -300; iifname @cut drop; }
        chain leave { type filter hook postrouting priority 0; oifname @cut drop; }
        chain forward { type filter hook forward priority 0; }
        chain translate { type nat hook postrouting priority 100; ${translate}
        }
      }\n`,
    });
    [this.converter, this.origin] = await Promise.all([
      this.addServer('converter', CONVERTER, CONVERTER6),
      this.addServer('origin', ORIGIN, ORIGIN6, options.origin),
      ...LINK_NAMES.map((name) => this.addLink(name, options[name])),
    ]);
    await Promise.all(this.machines.map((machine) => waitFor(`${machine.name}'s links`, () => isSettled(machine))));
  }

  async addMachine(name: string): Promise<Machine> {
    const machine = await Machine.create(name);
    this.machines.push(machine);
    return machine;
  }

  /** A machine whose `eth0` is on a /24 and a /64 of its own. The addresses end in 2; the router takes 1. */
  async addServer(name: string, address4: string, address6: string, shape?: Shape): Promise<Machine> {
    const machine = await this.addMachine(name);
    const [router4, router6] = [address4, address6].map((address) => address.replace(/2$/, '1'));
    let create = `link add ${name} type veth peer name eth0 netns ${machine.pid}`;
    if (shape) {
      await this.startShaper('eth0', name, shape);
      create = `link set eth0 netns ${machine.pid}`;
    }
    await ipBatch(
      this.net,
      `${create}; link set ${name} up
      address add ${router4}/24 dev ${name}; address add ${router6}/64 dev ${name} nodad`,
    );
    await ipBatch(
      machine,
      `link set eth0 up; address add ${address4}/24 dev eth0; address add ${address6}/64 dev eth0 nodad
      route add default via ${router4}; route add default via ${router6}`,
    );
    return machine;
  }

  /** Starts a TypeScript file on a machine. It is bundled first, which starts far sooner than a loader would. */
  async script(machine: Machine, file: URL, args: (string | number)[] = [], options?: RunOptions): Promise<Program> {
    const source = fileURLToPath(file);
    if (!this.bundles.has(source)) {
      const outfile = join(this.directory, `${basename(source, '.ts')}.mjs`);
      const bundling = build({
        entryPoints: [source],
        outfile,
        bundle: true,
        packages: 'external',
        platform: 'node',
        format: 'esm',
      });
      this.bundles.set(
        source,
        bundling.then(() => outfile),
      );
    }
    return machine.spawn([process.execPath, await this.bundles.get(source)!, ...args], options);
  }

  /** Switches the laptop's end on, with its usual addresses and routes. */
  async linkUp(name: LinkName): Promise<void> {
    const { net4, net6, metric } = LINKS[name];
    await ipBatch(
      this.laptop,
      `link set ${name} up; address replace ${net4}2/24 dev ${name}; address replace ${net6}2/64 dev ${name} nodad
      route replace default via ${net4}1 dev ${name} metric ${metric}
      route replace default via ${net6}1 dev ${name} metric ${metric}`,
    );
  }

  async linkDown(name: LinkName): Promise<void> {
    await this.laptop.run(`ip link set ${name} down`);
  }

  /** The link keeps its carrier, and passes no IP packet until `restore`. */
  cut(name: LinkName): Promise<void> {
    return this.net.nft(`add element inet lab cut { "${name}-net" }`);
  }

  restore(name: LinkName): Promise<void> {
    return this.net.nft(`delete element inet lab cut { "${name}-net" }`);
  }

  async reshape(name: LinkName, shape: Shape): Promise<void> {
    const shaper = this.shapers.get(name);
    if (!shaper) throw new Error(`${name} was made without a shape`);
    const before = shaper.stdout;
    shaper.child.stdin.write(`${JSON.stringify(shape)}\n`);
    await waitFor(`${name} to take its shape`, () => shaper.stdout !== before);
  }

  /** Adds an nftables rule for what the router forwards, such as `iifname "wifi0-net" reset tcp option 30`. */
  middlebox(rule: string): Promise<void> {
    return this.net.nft(`add rule inet lab forward ${rule}`);
  }

  clearMiddleboxes(): Promise<void> {
    return this.net.nft('flush chain inet lab forward');
  }

  /** The bytes that each link has carried, both ways together. */
  carried(): Record<LinkName, number> {
    const total = (name: LinkName) => {
      const { received, sent } = this.net.deviceBytes(`${name}-net`);
      return received + sent;
    };
    return { wifi0: total('wifi0'), cell0: total('cell0') };
  }

  /** The share of the bytes that the less used link has carried. */
  smallerShare(): number {
    const { wifi0, cell0 } = this.carried();
    return Math.min(wifi0, cell0) / (wifi0 + cell0);
  }

  /** Records a device with tcpdump. The result stops that, and gives the path of the pcap file. */
  async record(machine: Machine, device: string, filter = ''): Promise<() => Promise<string>> {
    const file = join(this.directory, `${machine.name}-${device}-${machine.programs.length}.pcap`);
    const options = ['-Z', 'root', '--immediate-mode', '-U', '-B', 65536];
    const tcpdump = await machine
      .spawn(['tcpdump', ...options, '-i', device, '-w', file, filter])
      .printed('listening on');
    return async () => {
      await tcpdump.stop('SIGINT');
      return file;
    };
  }

  /** One line for each packet that passes the display filter, holding these fields. */
  async tshark(file: string, filter: string, fields = ['frame.number']): Promise<string[]> {
    const columns = fields.flatMap((field) => ['-e', field]);
    const text = await this.net.spawn(['tshark', '-n', '-r', file, '-Y', filter, '-T', 'fields', ...columns]).result();
    return text.split('\n').filter(Boolean);
  }

  async close(): Promise<void> {
    await Promise.all(this.machines.map((machine) => machine.close()));
    rmSync(this.directory, { recursive: true, force: true });
  }

  private async startShaper(near: string, far: string, shape: Shape): Promise<Program> {
    return (await this.script(this.net, harnessProgram('shaper'), [near, far, JSON.stringify(shape)])).printed('ready');
  }

  private async addLink(name: LinkName, shape: Shape | undefined): Promise<void> {
    const { net4, net6 } = LINKS[name];
    let create = `link add ${name}-net type veth peer name ${name} netns ${this.laptop.pid}`;
    if (shape) {
      this.shapers.set(name, await this.startShaper(name, `${name}-net`, shape));
      create = `link set ${name} txqueuelen 10000 netns ${this.laptop.pid}`;
    }
    await ipBatch(
      this.net,
      `${create}; link set ${name}-net txqueuelen 10000 up
      address add ${net4}1/24 dev ${name}-net; address add ${net6}1/64 dev ${name}-net nodad`,
    );
    await this.linkUp(name);
  }
}

async function ipBatch(machine: Machine, commands: string): Promise<void> {
  await machine.run('ip -batch -', { input: `${commands.replaceAll(';', '\n')}\n` });
}

/** The kernel may take a second to act on a new carrier, and adds IPv6's routes only then. */
async function isSettled(machine: Machine): Promise<boolean> {
  const state = await machine.run('ip -br link show up; ip -6 address show tentative; ip route; ip -6 route');
  return !/DOWN|tentative|linkdown/.test(state);
}
