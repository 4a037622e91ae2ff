// A converter as a running service: it puts the relay on a host's transports, and owns reload, drain and stop.
import { randomBytes, randomFillSync } from 'node:crypto';
import { createServer } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { managementDirectory } from '../config/converter-file.ts';
import type { ConverterConfig } from '../config/converter-schema.ts';
import { parseEndpoint } from '../config/fields.ts';
import { ALGORITHMS } from '../congestion/algorithms.ts';
import type { LogFile } from '../host/log.ts';
import type { Paths } from '../host/paths.ts';
import { messageOf } from '../host/text.ts';
import type { ManagementServer } from '../management/api.ts';
import { familyOf, sameEndpoint } from '../packet/address.ts';
import { NAME_SERVICE } from '../convert/services.ts';
import { systemNames } from '../host/dns/system-names.ts';
import type { Stack } from '../stack/api.ts';
import { startStack } from '../transport/driver.ts';
import type { ConverterTun } from '../transport/tun.ts';
import type { UdpServer } from '../transport/udp/api.ts';
import { listenUdp } from '../transport/udp/server.ts';
import { joinOptions, managementEntries, publicAddresses, publicEndpoint } from './addresses.ts';
import type { ConverterStatus } from './api.ts';
import { bound, explainForeignAddress } from './bind.ts';
import type { Client, Dialer } from './dialer.ts';
import { extensionsNegotiator } from './extensions.ts';
import { listenPcp, sharedSteering } from './incoming/host.ts';
import { Incoming } from './incoming/incoming.ts';
import { type DatagramPolicy, DatagramRelay } from './nat/datagram-relay.ts';
import { datagramPolicy, publicAddressesOf, socketOpener } from './nat/host.ts';
import { relayPolicy } from './policy.ts';
import { Relay, type RelayPolicy } from './relay.ts';
import { Report } from './report.ts';
import { DeviceNames } from './name-service.ts';
import { SessionLog } from './session-log.ts';
import { socketDialer } from './socket-dialer.ts';
import { Sources } from './sources.ts';
import { stackDialer } from './stack-dialer.ts';
import { linksOf, REVOCATION_DELAY_MS, serveForeign, vouching } from './tunnels.ts';
import { UnservedClients } from './unserved.ts';

/** Room in the stack, beyond two connections a session, for handshakes, last replies and devices' own connections. */
const SPARE_CONNECTIONS = 32_768;

/** Each is built into sockets, rules or listeners at the start. */
const FIXED_SETTINGS = [
  'listen',
  'management',
  'incoming',
  'metrics',
  'transports',
  'congestion',
  'checksums',
] as const;

export class Converter {
  private readonly paths: Paths;
  private readonly log: LogFile;
  private readonly stack: Stack;
  private readonly cleanUps: (() => unknown)[] = [];
  private config: ConverterConfig;
  private sources: Sources;
  private tun: ConverterTun | undefined;
  private udp: UdpServer | undefined;
  private management: ManagementServer | undefined;
  private incoming: Incoming | undefined;
  private policy!: RelayPolicy;
  private relay!: Relay;
  private datagramPolicy!: DatagramPolicy;
  private datagrams: DatagramRelay | undefined;
  private sessionLog!: SessionLog;
  private report!: Report;

  /** If it cannot start, it leaves nothing behind and rejects with a message for the user. */
  static async start(config: ConverterConfig, paths: Paths, log: LogFile): Promise<Converter> {
    const converter = new Converter(config, paths, log);
    try {
      await converter.start();
    } catch (error) {
      await converter.close();
      throw explainForeignAddress(error, config.listen);
    }
    return converter;
  }

  private constructor(config: ConverterConfig, paths: Paths, log: LogFile) {
    this.config = config;
    this.paths = paths;
    this.log = log;
    this.sources = new Sources(config);
    this.stack = startStack({ maxConnections: 2 * config.limits.connections + SPARE_CONNECTIONS });
  }

  status(): ConverterStatus {
    return this.report.status();
  }

  /** Applies what it can without disturbing a connection, and returns the changed settings that need a restart. */
  async reload(wanted: ConverterConfig): Promise<string[]> {
    const running = this.config;
    const config: ConverterConfig = {
      ...wanted,
      ...Object.fromEntries(FIXED_SETTINGS.map((name) => [name, running[name]])),
      source: { ...wanted.source, ports: running.source.ports },
      management: onlyTellsDevices(running.management, wanted.management) ? wanted.management : running.management,
    };
    // What can fail comes first, so that a refused reload changes nothing.
    const policy = this.policyFor(config);
    const sources = new Sources(config);
    // Open connections may still be using a source that has just been taken out.
    const inUse = [...this.relay.sessions].flatMap(({ source }) => source?.address ?? []);
    const own = this.tun?.localAddresses() ?? [];
    const retired = [...new Set(inUse)].filter((address) => !sources.covers(address) && !own.includes(address));
    this.tun?.setSources([...sources.networks, ...retired]);

    [this.config, this.policy, this.sources] = [config, policy, sources];
    this.relay.configure(policy);
    this.datagramPolicy = datagramPolicy(config, policy);
    this.datagrams?.sweep();
    this.sessionLog.configure(config.sessionLog);
    this.log.setLevel(config.logLevel);
    if (config.management) {
      const addresses = publicAddresses(config.listen, config.management);
      await this.management?.reconfigure({ addresses, tcpAo: config.extensions.tcpAo });
    }
    const needRestart: string[] = FIXED_SETTINGS.filter((name) => !isDeepStrictEqual(wanted[name], config[name]));
    if (!isDeepStrictEqual(wanted.source.ports, running.source.ports)) needRestart.push('source.ports');
    return needRestart;
  }

  /** Refuses new requests. Resolves when the last connection has ended, or after `seconds`. */
  drain(seconds: number): Promise<void> {
    return new Promise((resolve) => {
      const drained = [this.relay, this.datagrams!].map((part) => new Promise<void>((done) => part.drain(done)));
      void Promise.all(drained).then(() => resolve());
      this.incoming?.close();
      this.stack.schedule(seconds * 1000, resolve);
    });
  }

  /** Resets every connection, so that clients try another converter at once, and removes every device and rule. */
  async close(): Promise<void> {
    this.datagrams?.close();
    this.stack.close();
    this.stack.poll();
    for (const cleanUp of this.cleanUps.splice(0).reverse()) await cleanUp();
  }

  private async start(): Promise<void> {
    const config = this.config;
    const stack = this.stack;
    const nameOf = (client: Client): string =>
      (client.device && this.management?.device(client.device)?.name) || client.key;
    if (config.transports.tun) await this.openTun();
    this.sessionLog = new SessionLog(this.paths.logs, config.sessionLog, nameOf);
    this.cleanUps.push(() => this.sessionLog.close());
    if (config.management) await this.startManagement(config.management);

    this.policy = this.policyFor(config);
    const names = new DeviceNames(stack, systemNames(), (link) => this.udp?.deviceOf(link));
    const unserved = new UnservedClients(this.log, () => stack.now());
    const relay = (this.relay = new Relay({
      ...this.policy,
      stack,
      dial: this.dialer(),
      negotiators: [
        vouching(() => this.udp),
        (request) => this.datagrams?.negotiate(request),
        extensionsNegotiator(
          () => this.config,
          (id) => this.management?.device(id)?.exportedSecret,
        ),
      ],
      intercept: (destination) =>
        sameEndpoint(destination, NAME_SERVICE)
          ? names.dialer
          : (this.datagrams?.intercept(destination) ?? this.incoming?.intercept(destination)),
      onForeign: (stream, bytes) =>
        !!this.udp && !!this.management && serveForeign(this.udp, this.management, stream, bytes),
      onUnserved: (address) => unserved.note(address),
      onSession: (event, session) => this.sessionLog.session(event, session),
    }));
    const datagrams = (this.datagrams = this.startDatagrams());
    const options = { congestion: ALGORITHMS[config.congestion], checksums: config.checksums };
    for (const entry of config.listen) {
      relay.listen(entry, { ...options, ...joinOptions(config.listen, entry) });
      this.tun?.listen(entry);
    }
    const tunnels = { keys: this.management?.sessionKeys, linksInUse: () => linksOf(relay.sessions) };
    const udp = (this.udp = config.transports.udp
      ? await listenUdp({ stack, listen: config.listen, frames: datagrams, ...tunnels })
      : undefined);
    this.cleanUps.push(() => udp?.close());
    if (config.incoming && this.tun) await this.startIncoming(config.incoming, this.tun);

    const parts = { link: this.tun?.link, management: this.management, incoming: this.incoming };
    this.report = new Report({
      ...parts,
      listen: config.listen,
      stack,
      relay,
      datagrams,
      udp,
      names,
      unserved,
      nameOf,
    });
    if (config.metrics) {
      const { serveMetrics } = await import('./metrics.ts');
      const server = await serveMetrics(parseEndpoint(config.metrics.listen)!, this.report);
      this.cleanUps.push(() => server.close().closeAllConnections());
    }
  }

  private policyFor(config: ConverterConfig): RelayPolicy {
    const tun = this.tun;
    return relayPolicy(config, this.management, tun && (() => tun.localAddresses()));
  }

  private dialer(): Dialer {
    const tun = this.tun;
    if (!tun) return socketDialer;
    const congestion = ALGORITHMS[this.config.congestion];
    return stackDialer(this.stack, (request) => this.sources.route(tun, request), { congestion });
  }

  private startDatagrams(): DatagramRelay {
    const { listen } = this.config;
    const own = listen.filter(({ balanced }) => !balanced);
    this.datagramPolicy = datagramPolicy(this.config, this.policy);
    return new DatagramRelay({
      clock: this.stack,
      quotas: this.relay.quotas,
      policy: () => this.datagramPolicy,
      randomBytes,
      onCall: (address) => this.stack.noteCall(address),
      node: own.length < listen.length ? own.map(publicEndpoint) : [],
      open: socketOpener(({ key }, { address }) => [
        this.sources.pool.addressFor(key, familyOf(address)),
        this.tun?.sourceFor(address),
      ]),
      publicAddresses: publicAddressesOf(listen),
      onMapping: (event, mapping) => this.sessionLog.udpMapping(event, mapping),
    });
  }

  private async openTun(): Promise<void> {
    try {
      if (process.platform !== 'linux') throw new Error('A converter needs Linux for native TCP.');
      const { openConverterTun } = await import('../transport/tun-converter.ts');
      const warn = (message: string): void => this.log.warn(message);
      this.tun = openConverterTun({ stack: this.stack, ports: this.config.source.ports, warn });
    } catch (error) {
      const otherwise =
        'To serve only Plait agents, over UDP and with no privilege, set "transports": { "tun": false }.';
      throw new Error(`${messageOf(error)}\n${otherwise}`, { cause: error });
    }
    this.cleanUps.push(() => this.tun?.close());
    this.tun.setSources(this.sources.networks);
  }

  private async startManagement(settings: NonNullable<ConverterConfig['management']>): Promise<void> {
    const config = this.config;
    const { startManagementServer } = await import('../management/server.ts');
    const management = (this.management = await startManagementServer({
      directory: managementDirectory(config, this.paths),
      addresses: publicAddresses(config.listen, settings),
      log: this.log,
      tcpAo: config.extensions.tcpAo,
      takesTunnels: config.transports.udp,
      onRevoked: ({ id }) => {
        this.relay?.revoke(id);
        this.datagrams?.revoke(id);
        this.stack.schedule(REVOCATION_DELAY_MS, () => this.udp?.revoke(id));
      },
    }));
    this.cleanUps.push(() => management.close());

    const entries = managementEntries(config.listen, settings.port);
    for (const entry of entries) {
      const { address, port } = entry;
      if (this.tun) {
        management.listen(this.stack, { ...joinOptions(entries, entry), address, port });
        this.tun.listen(entry);
      } else {
        const server = createServer((socket) => management.accept(socket, socket.remoteAddress ?? ''));
        await bound(server.listen(port, address), 'management.port', entry);
        this.cleanUps.push(() => void server.close());
      }
    }
  }

  private async startIncoming(settings: NonNullable<ConverterConfig['incoming']>, tun: ConverterTun): Promise<void> {
    const own = this.config.listen.filter(({ balanced }) => !balanced);
    const incoming = (this.incoming = new Incoming({
      ...settings,
      stack: this.stack,
      relay: this.relay,
      fillRandom: randomFillSync,
      node: own.length < this.config.listen.length ? own.map(publicEndpoint) : undefined,
      addressFor: (client, family) =>
        this.sources.pool.addressFor(client.key, family) ??
        own.find(({ address }) => familyOf(address) === family)?.address,
      steer: sharedSteering(tun, this.log),
      pathTo: (address) => {
        const source = tun.sourceFor(address);
        return source === undefined ? undefined : tun.path(source);
      },
      hairpin: () => this.config.destinations.hairpin,
      onMapping: (event, mapping) => this.sessionLog.mapping(event, mapping),
    }));
    this.cleanUps.push(() => incoming.close());

    const { pcpPort: port } = settings;
    if (port === undefined) return;
    for (const address of new Set(own.map((entry) => entry.address))) {
      const socket = await listenPcp({ address, port }, (request, source) =>
        this.policy.access.lists(source) && !this.relay.draining ? incoming.answerDatagram(request, source) : undefined,
      );
      this.cleanUps.push(() => void socket.close());
    }
  }
}

/** Whether a change leaves the port and the directory alone, and so needs no restart. */
function onlyTellsDevices(running: ConverterConfig['management'], wanted: ConverterConfig['management']): boolean {
  return running?.port === wanted?.port && running?.directory === wanted?.directory;
}
