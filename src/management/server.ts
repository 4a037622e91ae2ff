// The management port of one converter node.
import type { Duplex } from 'node:stream';
import type { SecureContext, TLSSocket } from 'node:tls';
import { messageOf } from '../host/text.ts';
import { canonicalAddress, type Endpoint } from '../packet/address.ts';
import { type ConverterKeys as SessionKeys, converterKeyPair } from '../session/keys.ts';
import type { Listener, ListenOptions, Stack } from '../stack/api.ts';
import { toDuplex } from '../streams/duplex.ts';
import type { KeyChain } from '../tcp/ao/keys.ts';
import { installKeys, protocolsFor } from './ao-keying.ts';
import { ManagementError } from './api.ts';
import type { CookieRefusal, CookieVerdict, Device, ManagementServer, ManagementServerOptions } from './api.ts';
import { Authority } from './authority.ts';
import { HandshakeQueue, type Slot } from './handshake-queue.ts';
import { type ConverterKeys, Registry } from './registry.ts';
import { Roster } from './roster.ts';
import { DeviceSession, refuse, serveStranger, type SessionContext } from './session.ts';
import { REFRESH_MS, STRANGER_LIMIT_MS } from './timing.ts';
import { acceptTls, createContext } from './tls.ts';

const COOKIE_COUNTERS = {
  malformed: 'cookiesMalformed',
  forged: 'cookiesForged',
  stale: 'cookiesStale',
  replayed: 'cookiesReplayed',
  revoked: 'cookiesRevoked',
  overloaded: 'cookiesOverloaded',
} as const satisfies Record<CookieRefusal, string>;

/** What carries a connection. */
interface Carrier {
  /** Either of these two keeps forged resets from it. */
  readonly aoKeys?: KeyChain;
  readonly tunnelled?: boolean;
  readonly onAuthenticated?: () => void;
}

export async function startManagementServer(options: ManagementServerOptions): Promise<ManagementServer> {
  const registry = new Registry(options.directory);
  return new Server(options, registry, await registry.initialise(options.addresses, (options.now ?? Date.now)()));
}

class Server implements ManagementServer {
  readonly counters = {
    cookiesAccepted: 0,
    cookiesMalformed: 0,
    cookiesForged: 0,
    cookiesStale: 0,
    cookiesReplayed: 0,
    cookiesRevoked: 0,
    cookiesOverloaded: 0,
    enrolments: 0,
    renewals: 0,
    refusals: 0,
    handshakesFailed: 0,
    strangersTurnedAway: 0,
  };
  readonly sessionKeys: SessionKeys;
  private readonly roster: Roster;
  private readonly context: SessionContext;
  private readonly tls: SecureContext;
  /** Connections that are no device's session yet. */
  private readonly strangers = new HandshakeQueue();
  private readonly sessions = new Map<string, DeviceSession>();
  private readonly running = new Map<Duplex, Promise<void>>();
  private readonly timer: NodeJS.Timeout;
  private lastWarning = '';
  private closed = false;

  constructor(
    private options: ManagementServerOptions,
    private readonly registry: Registry,
    keys: ConverterKeys,
  ) {
    const { log, now = Date.now } = options;
    this.roster = new Roster(registry, Buffer.from(keys.cookieSecret, 'base64'), now, {
      onRevoked: (device) => {
        log.info(`"${device.name}" is no longer enrolled.`);
        this.sessions.get(device.id)?.dismiss('revoked');
        options.onRevoked(device);
      },
      onPolicy: () => this.sessions.forEach((session) => session.sendPolicy()),
    });
    this.sessionKeys = {
      keyPair: converterKeyPair(Buffer.from(keys.cookieSecret, 'base64')),
      secretOf: (id) => this.roster.cookieKey(id),
      standingOf: (id) => this.catchingErrors(() => this.roster.standing(id)),
    };
    this.context = {
      registry,
      roster: this.roster,
      authority: new Authority(registry, this.roster, keys, now),
      log,
      now,
      addresses: () => this.options.addresses,
      sessionKey: options.takesTunnels ? this.sessionKeys.keyPair.publicKey.toString('base64') : undefined,
      requiresTcpAo: () => this.options.tcpAo === 'required',
      count: (counter) => this.counters[counter]++,
    };
    this.tls = createContext({ privateKey: keys.converterKey, certificate: keys.certificate });
    const refresh = (): void => this.catchingErrors(() => this.roster.refresh());
    refresh();
    this.timer = setInterval(refresh, REFRESH_MS).unref();
  }

  listen(stack: Stack, options: Omit<ListenOptions, 'onConnection'>): Listener {
    return stack.listen({
      ...options,
      peerClass: 'unauthorized',
      tcpAo: () => this.options.tcpAo !== 'off',
      // A SYN cookie has no room for TCP-AO, so a flood would take that from every device that dials.
      screen: ({ flooded, remote, data }) =>
        flooded && data.length === 0 && this.strangers.expects(remote.address) ? 'hold' : 'accept',
      onConnection: (stream) => {
        if (stream.state === 'held') stream.accept();
        this.accept(toDuplex(stream), stream.remote.address, {
          aoKeys: stream.aoKeys,
          onAuthenticated: () => stream.setPeerClass('authorized'),
        });
      },
    });
  }

  acceptTunnelled(connection: Duplex, remoteAddress: string): void {
    this.strangers.noteDeviceAt(remoteAddress);
    this.accept(connection, remoteAddress, { tunnelled: true });
  }

  accept(transport: Duplex, remoteAddress: string, carrier: Carrier = {}): void {
    transport.on('error', () => transport.destroy());
    const address = canonicalAddress(remoteAddress);
    if (this.closed || !address) return void transport.destroy();
    const turnAway = (): void => {
      this.counters.strangersTurnedAway++;
      transport.destroy();
    };
    const slot = this.strangers.admit(address, turnAway);
    if (!slot) return turnAway();
    const deadline = setTimeout(() => slot.held && transport.destroy(), STRANGER_LIMIT_MS).unref();
    let serving: Promise<void> | undefined;
    // A connection that says nothing costs no turn.
    transport.once('readable', () => {
      if (transport.readableLength === 0) transport.destroy();
      else slot.awaitTurn(() => (serving = this.serve(transport, address, slot, carrier)));
    });
    const ended = new Promise((resolve) => transport.once('close', resolve)).then(async () => {
      clearTimeout(deadline);
      slot.release();
      await serving;
      this.running.delete(transport);
    });
    this.running.set(transport, ended);
  }

  verifyCookie(cookie: Uint8Array, request: Uint8Array, source: Endpoint): CookieVerdict {
    const verdict = this.catchingErrors(() => this.roster.verifyCookie(cookie, request, source)) ?? UNREADABLE;
    this.counters[verdict.ok ? 'cookiesAccepted' : COOKIE_COUNTERS[verdict.reason]]++;
    if (verdict.ok) this.strangers.noteDeviceAt(source.address);
    return verdict;
  }

  device(id: string): Device | undefined {
    return this.catchingErrors(() => this.roster.device(id));
  }

  async reconfigure({ addresses, tcpAo }: Pick<ManagementServerOptions, 'addresses' | 'tcpAo'>): Promise<void> {
    await this.registry.setAddresses(addresses);
    this.options = { ...this.options, addresses, tcpAo };
    for (const session of this.sessions.values()) session.sendAddresses();
  }

  usage(): ReturnType<ManagementServer['usage']> {
    return {
      devices: this.catchingErrors(() => this.roster.count()) ?? 0,
      connected: this.sessions.size,
      handshakes: this.strangers.size,
      rememberedCookies: this.roster.replays.size,
    };
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.timer);
    for (const transport of this.running.keys()) transport.destroy();
    await Promise.all(this.running.values());
  }

  private async serve(transport: Duplex, address: string, slot: Slot, carrier: Carrier): Promise<void> {
    const { aoKeys, tunnelled = false } = carrier;
    const onAuthenticated = (): void => {
      slot.onAuthenticated();
      carrier.onAuthenticated?.();
    };
    let socket: TLSSocket | undefined;
    let isDevice = false;
    try {
      socket = await acceptTls(transport, this.tls, protocolsFor(aoKeys));
      const resetProof = installKeys(socket, aoKeys, 'converter') || tunnelled;
      const certificate = socket.getPeerX509Certificate();
      const peer = certificate && this.context.authority.identify(certificate);
      if (peer === undefined) {
        await serveStranger(socket, address, this.context, onAuthenticated);
      } else if (typeof peer === 'string') {
        refuse(socket, peer, this.context);
      } else {
        isDevice = true;
        onAuthenticated();
        await this.serveDevice(
          slot,
          new DeviceSession(socket, peer.device, peer.expires, { address, resetProof }, this.context),
        );
      }
      socket.resume();
      if (!socket.writableEnded) socket.destroy();
    } catch (error) {
      // A stranger's nonsense is only counted, or it could push all else out of the log.
      if (!socket || (!isDevice && error instanceof ManagementError)) this.counters.handshakesFailed++;
      else if (!socket.destroyed) this.warnOnce(`A management connection was ended: ${messageOf(error)}`);
      transport.destroy();
    }
  }

  private async serveDevice(slot: Slot, session: DeviceSession): Promise<void> {
    const { id } = session.device;
    try {
      await session.run(() => {
        slot.release();
        this.sessions.get(id)?.supersede();
        this.sessions.set(id, session);
      });
    } finally {
      if (this.sessions.get(id) === session) this.sessions.delete(id);
    }
  }

  /** A damaged or unreachable record stops neither the converter nor other devices. */
  private catchingErrors<Result>(action: () => Result): Result | undefined {
    try {
      return action();
    } catch (error) {
      this.warnOnce(messageOf(error));
      return undefined;
    }
  }

  private warnOnce(message: string): void {
    if (message !== this.lastWarning) this.options.log.warn(message);
    this.lastWarning = message;
  }
}

const UNREADABLE: CookieVerdict = { ok: false, reason: 'revoked' };
