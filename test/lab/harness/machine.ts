// One host of the lab: a network and a mount namespace, which last only as long as this process.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import type { Socket as DatagramSocket } from 'node:dgram';
import { closeSync, openSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import koffi from 'koffi';
import { check } from '../../../src/host/linux/libc.ts';
import type { Endpoint } from '../../../src/packet/address.ts';
import { bindDatagram, bindStream, type ConnectOptions, connectStream, type SocketOptions } from './sockets.ts';
import { waitFor } from './wait.ts';

export const NOBODY = 65534;

const CLONE_NEWNET = 0x40000000;
const MAX_OUTPUT = 16 << 20;
const setns = koffi.load(null).func('int setns(int, int)') as (fd: number, type: number) => number;

export interface RunOptions {
  env?: Record<string, string | undefined>;
  uid?: number;
}

export class Program {
  stdout = '';
  stderr = '';
  running = true;
  /** The exit status, or null after a signal. */
  readonly exited: Promise<number | null>;

  constructor(
    readonly name: string,
    readonly child: ChildProcessWithoutNullStreams,
  ) {
    for (const stream of ['stdout', 'stderr'] as const) {
      child[stream].setEncoding('utf8').on('data', (text: string) => {
        this[stream] = (this[stream] + text).slice(-MAX_OUTPUT);
      });
    }
    child.stdin.on('error', () => {});
    child.on('error', (error) => (this.stderr += error.message));
    this.exited = new Promise((resolve) => {
      const finish = (status: number | null) => {
        this.running = false;
        resolve(status);
      };
      // A grandchild may hold the pipes open.
      child.on('close', finish).on('exit', (status) => setTimeout(finish, 1000, status).unref());
    });
  }

  get pid(): number {
    return this.child.pid!;
  }

  get output(): string {
    return this.stdout + this.stderr;
  }

  async printed(text: string): Promise<this> {
    await waitFor(`${this.name} to print "${text}"`, () => this.output.includes(text) || !this.running);
    if (!this.output.includes(text)) throw new Error(`${this.name} ended without printing "${text}":\n${this.output}`);
    return this;
  }

  /** Its standard output, once it has succeeded. */
  async result(): Promise<string> {
    const status = await this.exited;
    if (status !== 0) throw Object.assign(new Error(`${this.name} failed (${status}):\n${this.output}`), { status });
    return this.stdout;
  }

  stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<number | null> {
    this.child.kill(signal);
    return this.exited;
  }
}

/** Every program dies with the test process, however that ends. */
function launch(name: string, wrapper: string[], argv: string[], { env, uid }: RunOptions = {}): Program {
  const user = uid === undefined ? [] : [`--reuid=${uid}`, `--regid=${uid}`, '--clear-groups'];
  const [program, ...args] = [...wrapper, 'setpriv', ...user, '--pdeathsig=KILL', ...argv];
  const path = `${process.env.PATH}:/usr/sbin:/sbin`;
  return new Program(name, spawn(program!, args, { env: { ...process.env, PATH: path, ...env } }));
}

export class Machine {
  readonly programs: Program[] = [];
  private readonly closers = new Set<() => void>();

  private constructor(
    readonly name: string,
    private readonly holder: Program,
  ) {}

  /** It has its own /sys and an empty /run, so it sees none of the real host's devices or services. */
  static async create(name: string): Promise<Machine> {
    const script = `mount -t sysfs sysfs /sys; mount -t tmpfs -o mode=755 tmpfs /run; ip link set lo up
      echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad; echo 1 > /proc/sys/net/ipv4/tcp_no_metrics_save
      ip mptcp limits set subflows 8 add_addr_accepted 8; echo ready; exec cat`;
    return new Machine(
      name,
      await launch(name, ['unshare', '--net', '--mount'], ['sh', '-ec', script]).printed('ready'),
    );
  }

  /** For `ip link set … netns PID`. */
  get pid(): number {
    return this.holder.pid;
  }

  spawn(argv: (string | number)[], options?: RunOptions): Program {
    const enter = ['nsenter', `--target=${this.pid}`, '--net', '--mount', '--wd'];
    const program = launch(`${this.name}: ${argv.join(' ').slice(0, 200)}`, enter, argv.map(String), options);
    this.programs.push(program);
    return program;
  }

  /** Runs a shell script that stops at its first failure, and returns its standard output. */
  run(script: string, options: RunOptions & { input?: string } = {}): Promise<string> {
    const program = this.spawn(['sh', '-ec', script], options);
    this.programs.pop();
    const kill = () => void program.stop('SIGKILL');
    this.closers.add(kill);
    program.child.stdin.end(options.input);
    return program.result().finally(() => this.closers.delete(kill));
  }

  async nft(commands: string): Promise<void> {
    await this.run('nft -f -', { input: `${commands}\n` });
  }

  /** Replaces a file, such as /etc/resolv.conf or /etc/hosts, as this machine alone sees it. */
  async overlayFile(path: string, content: string): Promise<void> {
    const env = { FILE: path };
    await this.run('copy=$(mktemp -p /run); cat > $copy; chmod 644 $copy; mount --bind $copy "$FILE"', {
      env,
      input: content,
    });
  }

  /** Sockets that `action` opens before it returns belong to this machine. */
  inside<T>(action: () => T): T {
    const home = openSync('/proc/thread-self/ns/net', 'r');
    const there = openSync(`/proc/${this.pid}/ns/net`, 'r');
    try {
      check(setns(there, CLONE_NEWNET), `enter ${this.name}`);
      return action();
    } finally {
      check(setns(home, CLONE_NEWNET), `leave ${this.name}`);
      closeSync(home);
      closeSync(there);
    }
  }

  /** A socket of the test's own, on this machine. Like those below, it is closed with the lab. */
  async connect(remote: Endpoint, options?: ConnectOptions): Promise<Socket> {
    return this.own(await this.inside(() => connectStream(remote, options)));
  }

  /** Listens on every address, in both families. */
  listen(port: number, onConnection: (socket: Socket) => void, options?: SocketOptions): Server {
    const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => onConnection(this.own(socket)));
    this.closers.add(() => server.close());
    return server.listen({ fd: this.inside(() => bindStream({ address: '::', port }, options)) });
  }

  udp(local: Endpoint = { address: '0.0.0.0', port: 0 }): DatagramSocket {
    const socket = this.inside(() => bindDatagram(local));
    const close = () => void socket.close();
    this.closers.add(close);
    return socket.on('close', () => this.closers.delete(close));
  }

  /** The kernel's MPTCP counters, named as in /proc/net/netstat: `MPJoinSynRx` and so on. */
  mptcpCounters(): Record<string, number> {
    const lines = readFileSync(`/proc/${this.pid}/net/netstat`, 'utf8').split('\n');
    const [names, values] = lines
      .filter((line) => line.startsWith('MPTcpExt:'))
      .map((line) => line.split(' ').slice(1));
    return Object.fromEntries(names!.map((name, at) => [name, Number(values![at])]));
  }

  /** Those counters, not zero, that mean a peer has got the protocol wrong. */
  mptcpComplaints(): Record<string, number> {
    const harm = /Fallback|Fail|Csum|NotMatching|Mismatch|InfiniteMap|NoMatch|Corruption/;
    return Object.fromEntries(Object.entries(this.mptcpCounters()).filter(([name, count]) => count && harm.test(name)));
  }

  /** The bytes that a device has received and sent. */
  deviceBytes(device: string): { received: number; sent: number } {
    const lines = readFileSync(`/proc/${this.pid}/net/dev`, 'utf8').split('\n');
    const fields = lines.map((line) => line.trim().split(/[:\s]+/)).find(([name]) => name === device)!;
    return { received: Number(fields[1]), sent: Number(fields[9]) };
  }

  /** Devices, routing rules, routes, firewall and forwarding, as lines: equal before and after, if nothing is left. */
  async networkState(): Promise<string[]> {
    const text = await this.run(`ip -o link | cut -d: -f2; ip rule; ip -6 rule; ip route show table all
      nft list ruleset; grep -r . /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv4/ip_local_reserved_ports || true`);
    // The kernel adds link-local and multicast routes in its own time.
    return text.split('\n').filter((line) => !/fe80::|ff00::/.test(line));
  }

  async close(): Promise<void> {
    for (const close of this.closers) close();
    this.killBackground();
    await Promise.all([...this.programs, this.holder].map((program) => program.stop('SIGKILL')));
  }

  /** What `plait up` and its like have left running. Only this machine's programs are in its namespace. */
  private killBackground(): void {
    const namespaceOf = (pid: number) => readlinkSync(`/proc/${pid}/ns/net`);
    if (!this.holder.running) return;
    const own = namespaceOf(this.pid);
    if (own === namespaceOf(process.pid)) throw new Error(`${this.name} has no namespace of its own`);
    for (const pid of readdirSync('/proc').map(Number).filter(Boolean)) {
      try {
        if (pid !== process.pid && namespaceOf(pid) === own) process.kill(pid, 'SIGKILL');
      } catch {
        // It has ended meanwhile.
      }
    }
  }

  private own(socket: Socket): Socket {
    const close = () => void socket.destroy();
    this.closers.add(close);
    return socket.on('error', () => {}).on('close', () => this.closers.delete(close));
  }
}
