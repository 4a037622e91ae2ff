// The Transport Converter itself: it dials the server that a request names, and joins the two connections.
// It does no I/O of its own, so the same relay serves a real host, the trial and the simulator.
import { DEFAULT_LIMITS, type Limits } from '../config/converter-limits.ts';
import { type ConvertError, encodeMessage } from '../convert/message.ts';
import {
  type DialFailure,
  dialError,
  NOT_AUTHORIZED,
  RESOURCE_EXCEEDED,
  SUPPORTED_OPTIONS,
} from '../convert/request.ts';
import { isServiceAddress } from '../convert/services.ts';
import type { ConnectionOptions } from '../mptcp/options.ts';
import type { Stream } from '../mptcp/stream.ts';
import type { Endpoint } from '../packet/address.ts';
import { OptionKind } from '../packet/option-kind.ts';
import type { Listener, Stack } from '../stack/api.ts';
import type { Access } from './access.ts';
import { capitalize, errorCounter, type RelayCounters, zeroCounters } from './counters.ts';
import type { DestinationPolicy } from './destinations.ts';
import type { Client, Dial, Dialer, DialRequest, Server } from './dialer.ts';
import type { Negotiator } from './negotiator.ts';
import { preferencesNegotiator } from './preferences.ts';
import { type Lease, Quotas } from './quotas.ts';
import { Admission, type AdmissionOptions, type Request } from './admission.ts';
import { speedTest } from './speed-test.ts';

/** How long a server has to answer. */
export const DIAL_TIMEOUT_MS = 30_000;
/** Frees the sessions of clients that vanished while idle, at next to no cost to those on cellular. */
const CLIENT_KEEP_ALIVE_MS = 30 * 60_000;
/** A client that lives, and was busy a moment ago, finds its subflows reset and joins again well within this. */
const PEER_CRASH_TIMEOUT_MS = 10_000;
/** The most data that fits in a SYN with every option, at IPv4's default segment size. */
const MAX_FAST_OPEN_DATA = 496;

/** A transport session entry (RFC 8803 section 4.3). */
export interface Session {
  readonly client: Client;
  /** The connection that asked: a client's, or a remote host's to a mapped port. */
  readonly stream: Stream;
  readonly direction: 'outgoing' | 'incoming';
  /** The server, or the remote host. */
  readonly peer: Endpoint;
  /** Where the peer sees us. Unknown until it has answered, and for the converter's own services. */
  source: Endpoint | undefined;
}

export interface RelayPolicy {
  readonly access: Access;
  readonly destinations: DestinationPolicy;
  readonly limits?: Limits;
}

export interface RelayOptions extends RelayPolicy {
  readonly stack: Stack;
  readonly dial: Dialer;
  /** A dialer for a destination that is served here, which the ban on destinations then leaves alone. */
  readonly intercept?: (destination: Endpoint) => Dialer | undefined;
  readonly negotiators?: readonly Negotiator[];
  readonly onForeign?: AdmissionOptions['onForeign'];
  readonly onUnserved?: AdmissionOptions['onUnserved'];
  readonly onSession?: (event: 'start' | 'end', session: Session) => void;
}

/** What differs between a client's request and a remote host's SYN. */
export interface SessionPlan {
  readonly proven: boolean;
  readonly dial: Dialer;
  readonly request: DialRequest;
  /** The first bytes to send to the connection that asked. */
  greeting(server: Server): Uint8Array;
  onFailed(failure: DialFailure): void;
  onLimited(error: ConvertError): void;
  /** Called once, however a session that was within the limits ends. */
  readonly onEnd?: () => void;
}

export class Relay {
  readonly counters: RelayCounters = zeroCounters();
  readonly quotas: Quotas;
  private readonly open = new Set<Session>();
  private readonly listeners: Listener[] = [];
  private readonly admission: Admission;
  private readonly negotiators: readonly Negotiator[];
  private policy: RelayPolicy;
  private onDrained: (() => void) | undefined;

  constructor(private readonly options: RelayOptions) {
    this.policy = options;
    this.negotiators = [preferencesNegotiator(), ...(options.negotiators ?? [])];
    this.quotas = new Quotas(options.limits ?? DEFAULT_LIMITS, () => options.stack.now());
    this.admission = new Admission({
      stack: options.stack,
      quotas: this.quotas,
      counters: this.counters,
      access: () => this.policy.access,
      onRequest: (request) => this.serve(request),
      onForeign: options.onForeign,
      onUnserved: options.onUnserved,
    });
  }

  get sessions(): ReadonlySet<Session> {
    return this.open;
  }

  get draining(): boolean {
    return this.onDrained !== undefined;
  }

  listen({ address, port }: Endpoint, options: ConnectionOptions = {}): void {
    const listener = this.options.stack.listen({
      keepAliveMs: CLIENT_KEEP_ALIVE_MS,
      peerCrashTimeoutMs: PEER_CRASH_TIMEOUT_MS,
      ...options,
      address,
      port,
      peerClass: 'unauthorized',
      screen: (syn) => this.admission.screen(syn),
      onConnection: (stream) => this.admission.receive(stream),
    });
    this.listeners.push(listener);
  }

  /** Applies to new requests. Open connections go on. */
  configure(policy: RelayPolicy): void {
    this.policy = policy;
    this.quotas.configure(policy.limits ?? DEFAULT_LIMITS);
  }

  /** Whether a SYN may go to an endpoint that a client has announced as its own. */
  mayJoinAt(endpoint: Endpoint): boolean {
    return this.policy.access.lists(endpoint.address) || this.policy.destinations(endpoint);
  }

  /** Resets every connection of a device. */
  revoke(device: string): void {
    for (const { client, stream } of this.open) {
      if (client.device !== device) continue;
      this.counters.revokedConnections++;
      stream.abort();
    }
  }

  /** Refuses new requests, and calls back once the open connections have ended. They can still be joined. */
  drain(onDrained: () => void): void {
    this.onDrained = onDrained;
    if (this.open.size === 0) onDrained();
  }

  close(): void {
    for (const listener of this.listeners.splice(0)) listener.close();
    for (const { stream } of this.open) stream.abort();
  }

  private serve(request: Request): void {
    const { stream, message, client, proven } = request;
    if (this.draining) return this.admission.refuse(request, RESOURCE_EXCEEDED);
    const negotiated = this.negotiators.map((negotiate) => negotiate(request));
    const onEnd = callingAll(negotiated.map((each) => each?.onEnd));
    const refuse = (error: ConvertError): void => {
      onEnd();
      this.admission.refuse(request, error);
    };
    const objection = negotiated.find((each) => each?.error)?.error;
    if (objection) return refuse(objection);
    const supportedExtensions = message.info && SUPPORTED_OPTIONS;
    const extensions = new Map<number, Uint8Array>();
    for (const each of negotiated) if (each?.reply) extensions.set(...each.reply);
    if (!message.connect) return this.admission.replyAndClose(request, { supportedExtensions, extensions });

    const { peer: destination, options } = message.connect;
    const dial = this.dialerFor(destination);
    if (!dial) {
      this.counters.destinationsRefused++;
      return refuse(NOT_AUTHORIZED);
    }
    const cookie = options.find(({ kind }) => kind === OptionKind.fastOpen)?.value;
    const fastOpen = cookie && { cookie, data: stream.read(cookie.length > 0 ? MAX_FAST_OPEN_DATA : 0) };
    this.start(
      { client, stream, direction: 'outgoing', peer: destination, source: undefined },
      {
        proven,
        dial,
        request: { client, from: stream.remote, destination, verified: stream.state === 'open', fastOpen },
        greeting: (server) => encodeMessage({ supportedExtensions, extensions, extendedHeader: server.options }),
        onLimited: refuse,
        onEnd,
        onFailed: (failure) => {
          // Each of these cost a request, which is limited already; and a client must learn that a port is closed.
          const error = dialError(failure, destination);
          this.counters[errorCounter(error.code)]++;
          this.admission.replyAndClose(request, { error });
        },
      },
    );
  }

  private dialerFor(destination: Endpoint): Dialer | undefined {
    const { stack, dial, intercept } = this.options;
    const local = speedTest(stack, destination) ?? intercept?.(destination);
    if (local || isServiceAddress(destination.address)) return local;
    return this.policy.destinations(destination) ? dial : undefined;
  }

  /** Runs one session, holding its SYN's answer until the other side has given its own (section 4.2). */
  start(session: Session, plan: SessionPlan): void {
    const { stream } = session;
    const lease =
      session.direction === 'incoming'
        ? (this.quotas.acquireForCaller(session.client) ?? 'callers')
        : this.quotas.acquire(session.client, plan.proven);
    if (typeof lease === 'string') {
      this.counters[`limited${capitalize(lease)}`]++;
      return plan.onLimited(RESOURCE_EXCEEDED);
    }
    this.open.add(session);
    const end = this.ending(session, lease, plan.onEnd);
    const finish = (): void => {
      cancelTimeout();
      end(false);
    };
    const onFailed = (failure: DialFailure): void => {
      finish();
      stream.handlers = {};
      if (stream.state !== 'closed') plan.onFailed(failure);
    };
    const onConnected = (server: Server): void => {
      cancelTimeout();
      lease.settle();
      // From here on a repeated SYN finds this connection, so any other use of its cookie is a replay.
      session.client.spendCookie?.();
      session.source ??= server.source;
      this.counters[session.direction === 'outgoing' ? 'connections' : 'incomingConnections']++;
      this.options.onSession?.('start', session);
      const greeting = plan.greeting(server);
      stream.write(greeting);
      // The server's own bytes wait for the handshake, so that a spoofed request cannot aim them at a victim.
      if (stream.state === 'held') stream.accept(greeting.length);
      server.join(stream, end.bind(undefined, true));
    };

    let dial: Dial | undefined = undefined;
    const cancelTimeout = this.options.stack.schedule(DIAL_TIMEOUT_MS, () => {
      dial?.cancel?.();
      onFailed({ kind: 'timeout' });
    });
    stream.handlers = {
      onSynRepeated: () => dial?.repeatSyn?.(),
      onClose: () => {
        dial?.cancel?.();
        finish();
      },
    };
    dial = plan.dial(plan.request, { onConnected, onFailed });
  }

  /** Made apart from `start`, so that a session does not keep its request and its dial for as long as it lives. */
  private ending(session: Session, lease: Lease, onEnd: (() => void) | undefined): (started: boolean) => void {
    return (started) => {
      if (started) this.options.onSession?.('end', session);
      lease.release();
      if (!this.open.delete(session)) return;
      onEnd?.();
      if (this.open.size === 0) this.onDrained?.();
    };
  }
}

function callingAll(actions: readonly ((() => void) | undefined)[]): () => void {
  return () => actions.forEach((action) => action?.());
}
