// The agent's engine on a simulated laptop, with a converter and a server. Applications come in through capture.
import type { Socket } from 'node:net';
import type { AgentNetwork } from '../../../src/agent/api.ts';
import { discard } from '../../../src/agent/dial/outbound.ts';
import { Engine } from '../../../src/agent/engine.ts';
import { StatusReporter } from '../../../src/agent/diagnostics/status.ts';
import type { UsageStore } from '../../../src/agent/links/usage.ts';
import { type Settings, type SettingsInput, settingsSchema } from '../../../src/config/settings.ts';
import { OPEN_ACCESS } from '../../../src/converter/access.ts';
import { ANY_DESTINATION } from '../../../src/converter/destinations.ts';
import { extensionsNegotiator } from '../../../src/converter/extensions.ts';
import { Relay, type RelayOptions } from '../../../src/converter/relay.ts';
import { stackDialer } from '../../../src/converter/stack-dialer.ts';
import type { HostInterface, HostNetwork, HostRoute, TcpOptions } from '../../../src/host/host.ts';
import { type Route, routeIn } from '../../../src/host/portable/routes.ts';
import type { ConnectOptions } from '../../../src/mptcp/options.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import { type Endpoint, familyOf } from '../../../src/packet/address.ts';
import { toDuplex } from '../../../src/streams/duplex.ts';
import type { Link, Path } from '../../../src/tcp/link.ts';
import { type EmulatedLink, emulateLink } from '../../../src/transport/emulated.ts';
import type { AgentTun, CaptureLink, CaptureSettings } from '../../../src/transport/tun.ts';
import type { Host } from '../network/host.ts';
import { laptopTopology, type Network, simulate, Traffic } from '../network/index.ts';
import { SimulatedDns } from './dns.ts';
import type { Middlebox, SimulatedLink } from '../network/link.ts';

export const CONVERTER = { address: '198.51.100.2', port: 5124 };
export const SERVER = '203.0.113.2';
export const SERVER6 = '2001:db8:5::2';
/** The first two send as many bytes as are asked for; the second speaks MPTCP. The third echoes. */
export const PORTS = { plain: 443, multipath: 8443, echo: 7, closed: 81 };

const KERNEL_PORTS = { first: 60_000, last: 65_000 };
const START = new Date(2030, 0, 15, 12).getTime();

export interface BenchOptions {
  readonly settings?: SettingsInput;
  /** Default true. Without it there is neither capture nor a native path. */
  readonly root?: boolean;
  /** The converter's. Left out, it knows of none. */
  readonly extensions?: SettingsInput['extensions'];
  /** The converter's own services. */
  readonly intercept?: RelayOptions['intercept'];
  readonly negotiators?: RelayOptions['negotiators'];
  /** Takes the place of these parts of the agent's network. */
  readonly network?: Partial<AgentNetwork>;
  /** What earlier runs saved. */
  readonly disk?: { usage?: ReturnType<UsageStore['readOrSetAside']> };
  /** Runs before the agent starts. */
  readonly prepare?: (bench: Bench) => void;
}

/** One of the laptop's links, with the network behind it. */
export class Access {
  meddle: Middlebox | undefined;
  udpBlocked = false;
  isCut = false;
  /** All that the laptop has sent on it. */
  sent = 0;
  device: HostInterface;
  readonly tunLink: SimulatedLink & { bytesIn: number; bytesOut: number; dropped: number };
  readonly tunnels: EmulatedLink[] = [];

  constructor(
    readonly link: SimulatedLink,
    readonly rttMs: number,
    device: Pick<HostInterface, 'kind' | 'metric' | 'metered'>,
  ) {
    this.tunLink = Object.assign(link, { bytesIn: 0, bytesOut: 0, dropped: 0 });
    link.middlebox = (packet, direction) => {
      const tcp = packet[0]! >> 4 === 4 ? 20 : 40;
      const ours = packet.readUInt16BE(direction === 'up' ? tcp : tcp + 2) < KERNEL_PORTS.first;
      if (ours) this.tunLink[direction === 'up' ? 'bytesOut' : 'bytesIn'] += packet.length;
      if (direction === 'up') this.sent += packet.length;
      return this.meddle?.(packet, direction) ?? [packet];
    };
    this.device = {
      ...device,
      name: link.name,
      index: device.metric,
      carrier: true,
      addresses: link.addresses.map((address) => ({ address, prefixLength: familyOf(address) === 4 ? 24 : 64 })),
      defaultRoutes: [4, 6],
      gateways: [],
      mtu: 1500,
      dnsServers: [link.address(4).replace(/\d+$/, '1')],
      networkId: 'home',
      virtual: false,
      vpn: false,
    };
  }

  get carried(): number {
    return this.tunLink.bytesIn + this.tunLink.bytesOut;
  }

  cut(cut = true): void {
    this.isCut = cut;
    this.link.reshape({ cut });
    this.blockUdp(this.udpBlocked);
  }

  blockUdp(blocked = true): void {
    this.udpBlocked = blocked;
    for (const tunnel of this.tunnels) tunnel.reshape({ cut: blocked || this.isCut });
  }
}

export class Bench {
  readonly wifi: Access;
  readonly cell: Access;
  readonly laptop: Host;
  readonly server: Host;
  readonly serverLink: SimulatedLink;
  readonly converterLink: SimulatedLink;
  readonly relay: Relay;
  readonly engine: Engine;
  /** Where the server saw each connection come from. */
  readonly peers: string[] = [];
  readonly dns = new SimulatedDns(this);
  readonly names = this.dns.names;
  readonly services = this.dns.services;
  readonly lookups = this.dns.lookups;
  /** The capture device, as the agent sees it. */
  readonly capture: CaptureLink;
  /** VPN devices. A change shows with the next change of a route. */
  readonly tunnels: HostInterface[] = [];
  captureSettings: CaptureSettings | undefined;
  /** Added to the calendar, as by sleep. */
  sleptMs = 0;
  private settings: Settings;
  private snapshot: HostNetwork;
  private readonly routes = new Map<string, string>();
  private onHostChange: (() => void) | undefined;
  private readonly converter: Host;
  private readonly application: Host;
  private readonly captureLink: EmulatedLink;
  private readonly reporter: StatusReporter;
  private readonly paths = new Map<string, Path>();

  constructor(
    readonly network: Network,
    private readonly options: BenchOptions,
  ) {
    const topology = laptopTopology(network, {
      nat: true,
      wifi: { rate: 4, delayMs: 10 },
      cell: { rate: 4, delayMs: 25, queueMs: 100 },
    });
    ({ laptop: this.laptop, converter: this.converter, server: this.server } = topology);
    ({ serverLink: this.serverLink, converterLink: this.converterLink } = topology);
    this.wifi = new Access(topology.wifi, 20, { kind: 'wifi', metric: 600, metered: false });
    this.cell = new Access(topology.cell, 50, { kind: 'cellular', metric: 700, metered: true });
    this.snapshot = { interfaces: [this.wifi.device, this.cell.device] };
    this.relay = startRelay(this.converter, this.converterLink, options);
    this.serve();
    this.application = network.addHost('application');
    const instant = { delayMs: 0 };
    this.captureLink = emulateLink(this.application.stack, this.laptop.stack, {
      name: 'capture',
      up: instant,
      down: instant,
    });
    this.capture = Object.assign(this.captureLink.far, { sendDatagram() {} }) as never;

    const { disk = {} } = options;
    this.settings = settingsSchema.parse({ converters: [CONVERTER], mode: 'bond', capture: true, ...options.settings });
    const quiet = () => {};
    this.engine = new Engine({
      stack: this.laptop.stack,
      network: { ...this.agentNetwork(), ...options.network },
      log: { error: quiet, warn: quiet, info: quiet, debug: quiet },
      usageStore: { readOrSetAside: () => disk.usage, save: async (days) => void (disk.usage = structuredClone(days)) },
      settings: () => this.settings,
      date: () => START + network.now() + this.sleptMs,
      fillRandom: network.random.fork().fill,
    });
    this.reporter = new StatusReporter(this.engine);
  }

  status(withConnections = true) {
    return this.reporter.report(withConnections);
  }

  link({ link }: Access) {
    return this.status(false).links.find(({ name }) => name === link.name)!;
  }

  events(): string[] {
    return this.engine.context.events.after(0).map(({ text }) => text);
  }

  change(settings: SettingsInput): Promise<void> {
    this.settings = settingsSchema.parse({ ...this.settings, ...settings });
    return this.settle(this.engine.applySettings());
  }

  /** What the system says of a link. */
  changeDevice(access: Access, change: Partial<HostInterface>): void {
    access.device = { ...access.device, ...change };
    this.setVpn(this.snapshot.fullTunnelVpn);
  }

  setCarrier(access: Access, carrier: boolean): void {
    access.cut(!carrier);
    this.changeDevice(access, { carrier });
  }

  setVpn(fullTunnelVpn: string | undefined): void {
    this.snapshot = { interfaces: [this.wifi.device, this.cell.device, ...this.tunnels], fullTunnelVpn };
    this.onHostChange?.();
  }

  /** Routes a CIDR network by a device, or to `unreachable`. A device that is no link is a VPN. Undefined removes it. */
  setRoute(network: string, device: string | undefined): void {
    if (device === undefined) this.routes.delete(network);
    else this.routes.set(network, device);
    this.setVpn(this.snapshot.fullTunnelVpn);
  }

  addConverter(address: string): { relay: Relay; link: SimulatedLink } {
    const host = this.network.addHost(address);
    const link = host.addLink('eth', { addresses: [address] });
    return { relay: startRelay(host, link, {}), link };
  }

  /** Dials as the proxy would, and hangs up. */
  async dial(host = SERVER, port = PORTS.plain) {
    const start = this.network.now();
    const outbound = await this.settle(this.engine.dial({ host, port }, new AbortController().signal));
    const ms = this.network.now() - start;
    const { carrier, route, reason } = outbound;
    const link = 'stream' in carrier ? carrier.stream.link.name : carrier.link?.name;
    const protocol = 'stream' in carrier ? carrier.stream.protocol : 'socket';
    discard(carrier);
    return { route, reason, ms, link, protocol };
  }

  /** An application's connection, through capture. */
  connect(port: number, address = SERVER, options: Partial<ConnectOptions> = {}): Traffic {
    const local = familyOf(address) === 4 ? '10.0.1.2' : '2001:db8:1::2';
    const path = { link: this.captureLink.near, address: local, ports: KERNEL_PORTS };
    return new Traffic(
      this.application.stack.connect({ path, remote: { address, port }, multipath: false, ...options }),
    );
  }

  /** A download that goes on until it is aborted. */
  async stream(port = PORTS.plain): Promise<Traffic> {
    const traffic = this.connect(port);
    await this.until(() => traffic.received > 100_000);
    return traffic;
  }

  async download(size: number, port = PORTS.plain): Promise<void> {
    const traffic = this.connect(port);
    await this.until(() => traffic.received >= size);
    traffic.stream.abort();
    await this.run(300);
  }

  /** The longest time in which `traffic` received nothing. */
  async longestStall(traffic: Traffic, durationMs: number): Promise<number> {
    let last = this.network.now();
    let longest = 0;
    traffic.onProgress = () => {
      longest = Math.max(longest, this.network.now() - last);
      last = this.network.now();
    };
    await this.run(durationMs);
    traffic.onProgress();
    return longest;
  }

  /** What each link carried meanwhile. */
  async carriedDuring(durationMs: number): Promise<{ wifi: number; cell: number }> {
    const before = [this.wifi.carried, this.cell.carried] as const;
    await this.run(durationMs);
    return { wifi: this.wifi.carried - before[0], cell: this.cell.carried - before[1] };
  }

  async run(durationMs: number): Promise<void> {
    const deadline = this.network.now() + durationMs;
    do await promisesSettled();
    while (this.network.clock.step(deadline));
  }

  /** Returns the virtual time that it took. */
  async until(condition: () => boolean, limitMs = 60_000): Promise<number> {
    const start = this.network.now();
    for (await promisesSettled(); !condition(); await promisesSettled()) {
      if (!this.network.clock.step(start + limitMs)) throw new Error(`not within ${limitMs} ms: ${String(condition)}`);
    }
    return this.network.now() - start;
  }

  async settle<T>(promise: Promise<T>): Promise<T> {
    let settled = false;
    const note = () => (settled = true);
    promise.then(note, note);
    await this.until(() => settled);
    return promise;
  }

  private serve(): void {
    const source = (stream: Stream) => {
      this.peers.push(stream.remote.address);
      new Traffic(stream).send(Infinity);
    };
    const echo = (stream: Stream) => {
      const traffic = new Traffic(stream);
      let echoed = 0;
      traffic.onProgress = () => {
        traffic.send(traffic.received - echoed);
        echoed = traffic.received;
      };
      traffic.onProgress();
    };
    const { stack } = this.server;
    stack.listen({ port: PORTS.plain, multipath: false, onConnection: source });
    stack.listen({ port: PORTS.multipath, onConnection: source });
    stack.listen({ port: PORTS.echo, multipath: false, onConnection: echo });
  }

  routeTo(address: string): HostRoute {
    const { interfaces, fullTunnelVpn } = this.snapshot;
    const route = (network: string, device: string, metric: number, gateway?: string): Route => {
      const [destination, length] = network.split('/');
      const refuses = device === 'unreachable' || undefined;
      return { destination: destination!, prefixLength: Number(length), device, metric, gateway, refuses };
    };
    const everything = { 4: '0.0.0.0/0', 6: '::/0' };
    const routes = [
      ...[...this.routes].map(([network, device]) => route(network, device, 0, 'router')),
      ...(fullTunnelVpn ? Object.values(everything).map((network) => route(network, fullTunnelVpn, 1)) : []),
      ...interfaces
        .filter(({ carrier }) => carrier)
        .flatMap(({ name, metric, addresses, defaultRoutes }) => [
          ...addresses.map((own) => route(`${own.address}/${own.prefixLength}`, name, metric)),
          ...defaultRoutes.map((family) => route(everything[family], name, metric, 'router')),
        ]),
    ];
    const found = routeIn({ interfaces, routes }, address);
    const isTunnel = found.kind === 'device' && !interfaces.some(({ name }) => name === found.device);
    return isTunnel ? { ...found, vpn: true } : found;
  }

  accessNamed(name: string | undefined): Access {
    const preferred = this.wifi.device.carrier ? this.wifi : this.cell;
    return [this.wifi, this.cell].find(({ link }) => link.name === name) ?? preferred;
  }

  private agentNetwork(): AgentNetwork {
    const unused = () => Promise.reject(new Error('not in the simulator'));
    return {
      host: {
        network: () => this.snapshot,
        routeTo: (address) => this.routeTo(address),
        onChange: (listener) => {
          this.onHostChange = () => listener(this.snapshot);
          return () => (this.onHostChange = undefined);
        },
        refresh: async () => this.snapshot,
        connectTcp: (remote, options) => this.kernelSocket(remote, options),
        openUdp: unused,
        systemProxy: { set: unused, restore: unused },
        privilege: async () => (this.options.root === false ? 'none' : 'root'),
        close: () => {},
      },
      names: this.dns,
      openTun: async () => this.tun(),
      openDatagramSocket: unused,
      openUdpPath: async ({ device, address, translate }) => {
        const access = this.accessNamed(device.name);
        const shape = { rate: 4, delayMs: access.rttMs / 2, queueMs: 50 };
        const tunnel = emulateLink(this.laptop.stack, this.converter.stack, {
          name: device.name,
          up: shape,
          down: shape,
        });
        access.tunnels.push(tunnel);
        access.blockUdp(access.udpBlocked);
        // The tunnel leads to the first converter alone.
        const reach = (remote: string) =>
          this.converterLink.addresses.includes(remote) ? translate!(remote) : undefined;
        const openFrames = () => ({ id: new Uint8Array(), room: 0, send() {}, flush() {}, close() {} });
        const path = { link: tunnel.near, address, ports: KERNEL_PORTS, translate: reach, openFrames };
        return { path, counters: {}, close: () => tunnel.reshape({ cut: true }) };
      },
    };
  }

  private tun(): AgentTun {
    const pathOf = (link: Link, address: string, networkId: string) => {
      const key = `${address} ${networkId}`;
      if (!this.paths.has(key)) this.paths.set(key, { link, address, ports: { first: 20_000, last: 59_999 } });
      return this.paths.get(key)!;
    };
    return {
      update: async (devices) =>
        new Map(
          devices.map(({ name, carrier, addresses, networkId }) => {
            const link = this.accessNamed(name).tunLink;
            return [
              name,
              { link, paths: carrier ? addresses.map(({ address }) => pathOf(link, address, networkId)) : [] },
            ];
          }),
        ),
      capture: async (settings) => {
        this.captureSettings = settings;
        return this.capture;
      },
      stopCapture: async () => (this.captureSettings = undefined),
      close: async () => {},
    };
  }

  /** The laptop's own TCP, played by the same stack on other ports. */
  private kernelSocket(remote: Endpoint, { interfaceName, signal }: TcpOptions = {}): Promise<Socket> {
    const { link } = this.accessNamed(interfaceName);
    const path = { link, address: link.address(familyOf(remote.address)), ports: KERNEL_PORTS };
    const stream = this.laptop.stack.connect({ path, remote, multipath: false });
    const abort = () => stream.abort();
    signal?.addEventListener('abort', abort);
    return new Promise((resolve, reject) => {
      stream.handlers = {
        onClose: (failure) =>
          reject(
            Object.assign(new Error(failure?.kind), { code: failure?.kind === 'refused' ? 'ECONNREFUSED' : 'EIO' }),
          ),
        onOpen: () => {
          signal?.removeEventListener('abort', abort);
          const duplex = toDuplex(stream);
          resolve(
            Object.assign(duplex, { bytesRead: 0, bytesWritten: 0, resetAndDestroy: () => duplex.destroy() }) as never,
          );
        },
      };
    });
  }
}

function startRelay({ stack }: Host, link: SimulatedLink, options: BenchOptions): Relay {
  const { extensions, intercept } = options;
  const dial = stackDialer(stack, ({ destination }) => link.path(familyOf(destination.address)));
  const policy = settingsSchema.parse({ extensions });
  const negotiators = [...(options.negotiators ?? [])];
  if (extensions)
    negotiators.push(
      extensionsNegotiator(
        () => policy,
        () => undefined,
      ),
    );
  const relay = new Relay({ stack, dial, intercept, negotiators, access: OPEN_ACCESS, destinations: ANY_DESTINATION });
  for (const address of link.addresses) relay.listen({ address, port: CONVERTER.port });
  return relay;
}

/** A tick runs only once every promise that can settle has. */
function promisesSettled(): Promise<void> {
  return new Promise((resolve) => process.nextTick(resolve));
}

/** Runs `scenario` once the agent has had a second to look at its networks. */
export function withBench(options: BenchOptions, scenario: (bench: Bench) => Promise<void>): Promise<void> {
  return simulate(1, async (network) => {
    const bench = new Bench(network, options);
    options.prepare?.(bench);
    await bench.settle(bench.engine.start());
    await bench.settle(bench.engine.applySettings());
    await bench.run(1000);
    await scenario(bench);
  });
}
