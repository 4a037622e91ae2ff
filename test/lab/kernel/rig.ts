// Our bare stack, in this process, joined by two TUN devices to a kernel in a namespace. The kernel's application
// echoes; ours writes a known pattern and checks every byte that comes back.
import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { expect, onTestFinished } from 'vitest';
import { createTun } from '../../../src/host/linux/tun-device.ts';
import type { ConnectOptions } from '../../../src/mptcp/options.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import type { Family } from '../../../src/packet/address.ts';
import { type Burst, segmentBurst } from '../../../src/packet/burst.ts';
import type { ListenOptions, Stack } from '../../../src/stack/api.ts';
import type { Link, Path } from '../../../src/tcp/link.ts';
import { startStack } from '../../../src/transport/driver.ts';
import { DeviceLink } from '../../../src/transport/tun-link.ts';
import { type Meddler, middlebox } from '../../simulation/faults/middleboxes.ts';
import type { Middlebox } from '../../simulation/network/link.ts';
import { Traffic } from '../../simulation/network/traffic.ts';
import { Machine } from '../harness/machine.ts';
import type { ConnectOptions as KernelOptions } from '../harness/sockets.ts';
import { waitFor } from '../harness/wait.ts';

export const PORT = 5000;
const WAIT_LIMIT_MS = 60_000;
const PLAIN_VIRTIO_HEADER = Buffer.alloc(10);

/** The kernel is host 1 of the wire's two networks, and our stack host 2. */
export class Wire implements Link {
  readonly mtu = 1500;
  readonly name: string;
  readonly paths: Record<Family, Path>;
  private readonly device: DeviceLink;
  private readonly fd: number;
  private middlebox: Middlebox | undefined;

  constructor(
    machine: Machine,
    stack: Stack,
    private readonly index: number,
  ) {
    ({ name: this.name, fd: this.fd } = machine.inside(createTun));
    const handlePacket = (_: Link, packet: Buffer, valid: boolean) => {
      for (const passed of this.middlebox?.(packet, 'down') ?? [packet]) stack.handlePacket(this, passed, valid);
    };
    const receiver = { handlePacket, poll: () => stack.poll() } as Stack;
    this.device = new DeviceLink(this.name, this.mtu, this.fd, receiver, () => {});
    const path = (family: Family) => ({
      link: this,
      address: this.ours(family),
      ports: { first: 20_000, last: 29_999 },
    });
    this.paths = { 4: path(4), 6: path(6) };
  }

  get setUp() {
    const { name, index } = this;
    return `ip link set ${name} mtu 1500; ip address add ${this.kernel()}/24 dev ${name}
      ip address add ${this.kernel(6)}/64 dev ${name} nodad
      ip route add default dev ${name} metric ${index}; ip -6 route add default dev ${name} metric ${index}`;
  }

  kernel(family: Family = 4) {
    return family === 4 ? `10.${this.index}.0.1` : `2001:db8:${this.index}::1`;
  }

  ours(family: Family = 4) {
    return this.kernel(family).replace(/1$/, '2');
  }

  /** `up` is from our stack to the kernel. */
  meddle(...meddlers: Meddler[]) {
    this.middlebox = meddlers.length > 0 ? middlebox(...meddlers) : undefined;
  }

  send(burst: Burst) {
    const { middlebox } = this;
    if (!middlebox) return this.device.send(burst);
    for (const packet of segmentBurst(burst).flatMap((each) => middlebox(each, 'up'))) {
      writeSync(this.fd, Buffer.concat([PLAIN_VIRTIO_HEADER, packet]));
    }
  }

  close() {
    this.device.close();
  }
}

export class Pair {
  readonly traffic: Traffic;
  socketError: string | undefined;
  private asked = 0;

  constructor(
    readonly stream: Stream,
    readonly socket: Socket,
  ) {
    this.traffic = new Traffic(stream);
    socket.on('error', (error: NodeJS.ErrnoException) => (this.socketError = error.code)).pipe(socket);
  }

  /** Sends bytes to the kernel, and waits until they have come back. */
  async echo(size = 200_000) {
    const { traffic } = this;
    this.asked += size;
    traffic.send(size);
    await this.until('the echo', () => traffic.received === this.asked || traffic.closed);
    expect([traffic.failure, traffic.received]).toEqual([undefined, this.asked]);
  }

  /** Waits for exactly this many subflows, all of them usable. */
  async subflows(count: number) {
    const usable = () => this.stream.subflows().filter(({ state }) => state === 'active' || state === 'backup');
    await this.until(`${count} subflows`, () => usable().length === count && this.stream.subflows().length === count);
    return usable();
  }

  async finish() {
    this.traffic.end();
    await this.until('an orderly close', () => this.traffic.closed);
    expect([this.traffic.failure, this.socketError]).toEqual([undefined, undefined]);
  }

  private async until(what: string, holds: () => boolean) {
    await waitFor(what, holds, WAIT_LIMIT_MS).catch((cause: unknown) => {
      const subflows = this.stream.subflows().map(({ link, ...rest }) => ({ link: link.name, ...rest }));
      throw new Error(`No ${what}; ${this.traffic.received} bytes came on ${JSON.stringify(subflows)}`, { cause });
    });
  }
}

export interface OpenOptions {
  family?: Family;
  ours?: Partial<ConnectOptions & ListenOptions>;
  kernel?: KernelOptions;
}

export class Rig {
  readonly stack = startStack();
  readonly a: Wire;
  readonly b: Wire;
  /** What our stack may dial from. */
  paths: Path[] = [];

  private constructor(readonly kernel: Machine) {
    this.a = new Wire(kernel, this.stack, 1);
    this.b = new Wire(kernel, this.stack, 2);
  }

  /** It is taken down when the test ends. `settings` are files under /proc/sys/net. */
  static async create(settings: Record<string, number> = {}) {
    const rig = new Rig(await Machine.create('kernel'));
    onTestFinished(({ task }) => rig.close(task.result?.state === 'fail'));
    // With default buffers Linux 6.18's MPTCP drops reordered data and then crawls.
    const files = { 'ipv4/tcp_rmem': '4096 16777216 16777216', 'ipv4/conf/all/rp_filter': 0, ...settings };
    const writes = Object.entries(files).map(([file, value]) => `echo ${value} > /proc/sys/net/${file}`);
    await rig.kernel.run([rig.a.setUp, rig.b.setUp, ...writes].join('\n'));
    return rig;
  }

  /** Our stack dials, over the first wire. `first` runs before the other end has accepted. */
  async dial({ family = 4, ours, kernel }: OpenOptions = {}, first?: (stream: Stream) => void) {
    const socket = new Promise<Socket>((resolve) => this.kernel.listen(PORT, resolve, { mptcp: true, ...kernel }));
    const path = this.a.paths[family];
    this.paths = [path];
    const remote = { address: this.a.kernel(family), port: PORT };
    const stream = this.stack.connect({ path, remote, paths: () => this.paths, ...ours });
    first?.(stream);
    return new Pair(stream, await socket);
  }

  /** The kernel dials, over the first wire. `first` runs before the other end has accepted. */
  async accept({ family = 4, ours, kernel }: OpenOptions = {}, first?: (socket: Socket) => void) {
    let stream: Stream | undefined;
    const listener = this.stack.listen({ port: PORT, ...ours, onConnection: (accepted) => (stream = accepted) });
    const socket = await this.kernel.connect({ address: this.a.ours(family), port: PORT }, { mptcp: true, ...kernel });
    first?.(socket);
    const pair = new Pair(await waitFor('the connection', () => stream), socket);
    listener.close();
    return pair;
  }

  usePaths(...paths: Path[]) {
    this.paths = paths;
    this.stack.pathsChanged();
  }

  async endpoint(command: string) {
    await this.kernel.run(`ip mptcp endpoint ${command}`);
  }

  async tcpCounter(name: string) {
    const lines = (await this.kernel.run('grep ^TcpExt: /proc/net/netstat')).split('\n');
    return Number(lines[1]!.split(' ')[lines[0]!.split(' ').indexOf(name)]);
  }

  /** Waits until each of the kernel's MPTCP counters has reached its value. */
  async counted(least: Record<string, number>) {
    const short = () => Object.keys(least).filter((name) => !(this.kernel.mptcpCounters()[name]! >= least[name]!));
    await expect.poll(short, { timeout: WAIT_LIMIT_MS, interval: 20 }).toEqual([]);
  }

  /** Closes in order, and checks that neither end has found fault with the other. */
  async finishCleanly(pair: Pair) {
    expect(pair.stream.protocol).toBe('mptcp-v1');
    await pair.finish();
    expect(this.kernel.mptcpComplaints()).toEqual({});
    expect(this.stack.counters).toMatchObject({
      mappingErrors: 0,
      checksumFailures: 0,
      joinsBadHmac: 0,
      unmappedData: 0,
    });
  }

  private async close(failed: boolean) {
    const used = (counters: object) => Object.fromEntries(Object.entries(counters).filter(([, count]) => count));
    if (failed) console.error(used(this.kernel.mptcpCounters()), used(this.stack.counters));
    this.stack.close();
    this.stack.poll();
    this.a.close();
    this.b.close();
    await this.kernel.close();
  }
}

export const ROLES = ['dial', 'accept'] as const;
export type Role = (typeof ROLES)[number];

/** A connection with a subflow on each wire; whoever dialled has joined. */
export async function bonded(rig: Rig, role: Role, options: OpenOptions = {}, backup = false) {
  const { family = 4 } = options;
  const pair = await rig[role](options);
  await pair.echo(1000);
  if (role === 'dial') rig.usePaths(rig.a.paths[family], Object.assign(rig.b.paths[family], { backup }));
  else await rig.endpoint(`add ${rig.b.kernel(family)} dev ${rig.b.name} id 2 subflow ${backup ? 'backup' : ''}`);
  await pair.subflows(2);
  return pair;
}
