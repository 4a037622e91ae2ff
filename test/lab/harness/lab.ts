// The lab with its programs, and an application to drive them.
import { chownSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import type { Status } from '../../../src/control/status.ts';
import { copyParts, nodeParts, OWN_NODE, packageParts } from '../../../src/host/linux/package-tree.ts';
import { findChangeable } from '../../../src/host/linux/root-only.ts';
import { AGENT_CONFIG, CONVERTER_CONFIG, LINK_NAMES, LINKS, ORIGIN, PORTS, SOCKS } from './addresses.ts';
import { type Machine, NOBODY, type Program, type RunOptions } from './machine.ts';
import { harnessProgram, LabNetwork, type LabOptions, ROOT } from './network.ts';
import { type Download, type DownloadOptions, fetchBytes, sendBytes, socksConnect } from './traffic.ts';

export interface PlaitOptions extends RunOptions {
  /** Default: the laptop, or the converter's machine for a converter. */
  machine?: Machine;
  /** Names the PLAIT_HOME. Default: the machine's name. */
  instance?: string;
  flags?: string[];
}

export interface Target {
  /** An address, or through SOCKS a name. Default: the origin's IPv4 address. */
  address?: string;
  port?: number;
  /** Default true. False connects as an application that knows no proxy. */
  socks?: boolean;
  /** Default: the laptop. */
  machine?: Machine;
  /** How long the connection may be silent. Default 30 s. */
  timeoutMs?: number;
}

/** With default buffers Linux 6.18's MPTCP drops reordered data and then crawls. */
const LARGE_RECEIVE_BUFFER = 'echo 4096 67108864 67108864 > /proc/sys/net/ipv4/tcp_rmem';

const BUILT_COMMAND = [process.execPath, join(ROOT, 'dist/cli/main.js')];
const NODE_PARTS = nodeParts();

export class Lab extends LabNetwork {
  plaitCommand = BUILT_COMMAND;

  /** The caller must `close` it. */
  static async create(options: LabOptions = {}): Promise<Lab> {
    const lab = new Lab();
    try {
      await lab.build(options);
      return lab;
    } catch (error) {
      await lab.close();
      throw error;
    }
  }

  /** An instance's PLAIT_HOME. */
  home(instance = 'laptop'): string {
    const home = join(this.directory, instance);
    mkdirSync(home, { recursive: true, mode: 0o700 });
    return home;
  }

  /** Starts any `plait` command. */
  plait(args: (string | number)[], { machine = this.laptop, instance = machine.name, uid, env }: PlaitOptions = {}) {
    const home = this.home(instance);
    if (uid !== undefined) chownSync(home, uid, uid);
    return machine.spawn([...this.plaitCommand, ...args], { uid, env: { PLAIT_HOME: home, ...env } });
  }

  /** Runs a `plait` command to its end and returns its output. A failure rejects, with the exit `status`. */
  cli(args: (string | number)[], options?: PlaitOptions): Promise<string> {
    return this.plait(args, options).result();
  }

  async status(options?: PlaitOptions): Promise<Status> {
    return JSON.parse(await this.cli(['status', '--json'], options)) as Status;
  }

  /** `config` goes over `AGENT_CONFIG`; undefined as a value leaves a setting out. */
  startAgent(config: object = {}, options: PlaitOptions = {}): Promise<Program> {
    return this.startRole('agent', { ...AGENT_CONFIG, ...config }, { machine: this.laptop, ...options });
  }

  startConverter(config: object = {}, options: PlaitOptions = {}): Promise<Program> {
    return this.startRole('converter', { ...CONVERTER_CONFIG, ...config }, { machine: this.converter, ...options });
  }

  /** The laptop's privileged helper. It serves an agent started with `{ uid: NOBODY }`. */
  startHelper(uid = NOBODY): Promise<Program> {
    const command = this.plaitCommand === BUILT_COMMAND ? this.rootOnlyCommand() : this.plaitCommand;
    const env = { PLAIT_HOME: this.home('helper') };
    return this.laptop.spawn([...command, 'helper', '--user', uid], { env }).printed('plait helper ready');
  }

  /** The origin, the converter and the agent. */
  async startAll(agentConfig?: object, converterConfig?: object): Promise<{ agent: Program; converter: Program }> {
    const [converter] = await Promise.all([this.startConverter(converterConfig), this.startOrigin()]);
    return { converter, agent: await this.startAgent(agentConfig) };
  }

  /** The services of `PORTS`. */
  async startOrigin({ machine = this.origin, congestion = '' } = {}): Promise<Program> {
    await machine.run(LARGE_RECEIVE_BUFFER);
    return (await this.script(machine, harnessProgram('origin'), [congestion])).printed('ready');
  }

  /** A converter on the kernel's MPTCP, at the usual IPv4 address. */
  async startKernelConverter({ congestion = '' } = {}): Promise<Program> {
    await this.converter.run(`${LARGE_RECEIVE_BUFFER}; echo 3 > /proc/sys/net/ipv4/tcp_fastopen`);
    return (await this.script(this.converter, harnessProgram('kernel-peer'), ['converter', congestion])).printed(
      'ready',
    );
  }

  /** A SOCKS proxy on the kernel's MPTCP, which bonds both links to the converter. */
  async startKernelAgent({ congestion = '' } = {}): Promise<Program> {
    await this.enableKernelSubflows();
    return (await this.script(this.laptop, harnessProgram('kernel-peer'), ['agent', congestion])).printed('ready');
  }

  /** Makes the laptop's own MPTCP sockets use both links. */
  async enableKernelSubflows(): Promise<void> {
    const steps = LINK_NAMES.map((name, at) => {
      const { net4 } = LINKS[name];
      return `ip rule add from ${net4}2 table ${100 + at}; ip route add default via ${net4}1 table ${100 + at}
        ip mptcp endpoint add ${net4}2 dev ${name} subflow`;
    });
    await this.laptop.run([LARGE_RECEIVE_BUFFER, ...steps].join('\n'));
  }

  /** Rejects with a `SocksRefusal` if the proxy refuses. */
  async dial(target: Target = {}): Promise<Socket> {
    const { address = ORIGIN, port = PORTS.http, socks = true, machine = this.laptop, timeoutMs = 30_000 } = target;
    const socket = await machine.connect(socks ? SOCKS : { address, port }, { timeoutMs });
    socket.setTimeout(timeoutMs, () => socket.destroy(new Error(`silent for ${timeoutMs} ms`)));
    try {
      if (socks) await socksConnect(socket, address, port);
      return socket;
    } catch (error) {
      socket.destroy();
      throw error;
    }
  }

  /** Fetches bytes on a new connection, and checks each. */
  async download(size: number, options: Target & DownloadOptions = {}): Promise<Download> {
    const began = performance.now();
    const socket = await this.dial(options);
    return fetchBytes(socket, size, options, began).finally(() => socket.destroy());
  }

  /** Sends bytes on a new connection, and checks the origin's digest of them. */
  async upload(size: number, target: Target = {}): Promise<void> {
    const socket = await this.dial({ port: PORTS.digest, ...target });
    await sendBytes(socket, size).finally(() => socket.destroy());
  }

  /** The end of what each program has printed or logged. */
  transcript(): string {
    const programs = this.machines
      .flatMap((machine) => machine.programs)
      .filter(({ output }) => output.trim() !== 'ready');
    const logs = readdirSync(this.directory)
      .flatMap((instance) =>
        ['agent', 'converter'].map((role) => join(this.directory, instance, 'logs', `${role}.log`)),
      )
      .filter((file) => existsSync(file))
      .map((name) => ({ name, output: readFileSync(name, 'utf8') }));
    return [...programs, ...logs].map(({ name, output }) => `--- ${name}\n${output.slice(-1500)}`).join('\n');
  }

  /** The helper refuses a checkout or a Node.js that belongs to a developer, so it then runs from a copy. */
  private rootOnlyCommand(): string[] {
    const parts = [...packageParts(), ...NODE_PARTS];
    if (!findChangeable(parts.map(({ source }) => source))) return BUILT_COMMAND;
    const copy = join(this.directory, 'root-only');
    if (!existsSync(copy)) copyParts(parts, copy);
    return [join(copy, OWN_NODE), join(copy, 'dist/cli/main.js')];
  }

  private startRole(role: string, config: object, options: PlaitOptions & { machine: Machine }): Promise<Program> {
    const file = join(this.directory, `${options.instance ?? options.machine.name}-${role}.json`);
    writeFileSync(file, JSON.stringify(config));
    return this.plait([role, '--config', file, ...(options.flags ?? [])], options).printed(`plait ${role} ready`);
  }
}

/** Runs `body` in a new lab and takes the lab down. A failure shows what the lab's programs printed. */
export async function withLab<T>(options: LabOptions, body: (lab: Lab) => Promise<T>): Promise<T> {
  const lab = await Lab.create(options);
  try {
    return await body(lab);
  } catch (error) {
    process.stderr.write(`${lab.transcript()}\n`);
    throw error;
  } finally {
    await lab.close();
  }
}
