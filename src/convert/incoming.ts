// The client's end of incoming connections (RFC 8803 section 5.2): it keeps ports mapped, and answers their callers.
import type { Stream } from '../mptcp/stream.ts';
import { type Endpoint, type Family, familyOf } from '../packet/address.ts';
import type { Stack } from '../stack/api.ts';
import { type Frame, readFrames, sendFrame } from './mapping-channel.ts';
import { decodeMapResponse, encodeMapRequest, type MapResponse, NONCE_LENGTH, PcpResult } from './pcp.ts';
import { MAPPING_CHANNEL, pickupEndpoint } from './services.ts';

/** The least that RFC 6887 recommends. Renewing it also keeps the channel alive in NATs. */
const LIFETIME_S = 120;
const MIN_RENEWAL_MS = 4_000;
const MAX_WAIT_MS = 1_800_000;
const RESPONSE_TIMEOUT_MS = 20_000;
const FIRST_REOPEN_MS = 1_000;
const LAST_REOPEN_MS = 60_000;
const ANY: Endpoint = { address: '0.0.0.0', port: 0 };

export interface ExposedPort {
  /** The local service's. */
  readonly port: number;
  /** This port on the converter or none. Left out, the converter chooses. */
  readonly externalPort?: number;
}

export interface PortMapping {
  readonly port: number;
  /** Where remote hosts reach the port, while it is mapped. */
  readonly external?: Endpoint;
  /** Why it is not, as a sentence. */
  readonly problem?: string;
}

/** Called once: with the remote host's stream, or with undefined if it has gone and the service's should be closed. */
export type Join = (stream: Stream | undefined) => void;

/** One node's own addresses, among the converters behind a balancer. */
export type NodeEndpoints = Partial<Record<Family, Endpoint>>;

export interface ExposeOptions {
  readonly stack: Pick<Stack, 'schedule'>;
  readonly fillRandom: (bytes: Uint8Array) => void;
  readonly ports: readonly ExposedPort[];
  /**
   * An ordinary Connect, always through the same converter and never direct. Undefined if it failed. Where `node` has
   * an endpoint of the path's family, dial that in place of the converter's usual one.
   */
  open(destination: Endpoint, done: (stream: Stream | undefined) => void, node?: NodeEndpoints): void;
  /** Connects to the local service. Undefined if nothing listens there. */
  serve(port: number, remote: Endpoint, done: (join: Join | undefined) => void): void;
  onChange(mappings: PortMapping[]): void;
}

export interface Exposure {
  /** Stops waiting to reach the converter again: for when a link has come up. */
  retry(): void;
  /** Gives the ports up. Open connections go on. */
  close(): void;
}

export function exposePorts(options: ExposeOptions): Exposure {
  return new PortMapper(options);
}

interface Entry extends ExposedPort {
  status: PortMapping;
  /** Suggested again after an outage, so that the address that was given out stays good. */
  last?: Endpoint;
  cancelTimer?: () => void;
}

const PROBLEMS: Readonly<Record<number, string>> = {
  [PcpResult.notAuthorized]: 'The converter does not let this laptop map the port.',
  [PcpResult.networkFailure]: 'The converter has no address to map the port on.',
  [PcpResult.noResources]: 'The converter has no port left.',
  [PcpResult.userExceededQuota]: 'This laptop has as many ports as the converter allows.',
  [PcpResult.cannotProvideExternal]: 'That external port is taken, or outside the range that the converter offers.',
};
const NO_CHANNEL = 'The converter is out of reach, or does not offer incoming connections.';

class PortMapper implements Exposure {
  private readonly entries: Entry[];
  private readonly nonce = Buffer.alloc(NONCE_LENGTH);
  private channel: Stream | undefined;
  private node: NodeEndpoints = {};
  private cancelReopen: (() => void) | undefined;
  private reopenMs = FIRST_REOPEN_MS;
  private closed = false;

  constructor(private readonly options: ExposeOptions) {
    this.entries = options.ports.map((exposed) => ({ ...exposed, status: { port: exposed.port } }));
    options.fillRandom(this.nonce);
    if (this.entries.length > 0) this.open();
  }

  retry(): void {
    if (!this.cancelReopen || this.closed) return;
    this.cancelReopen();
    this.open();
  }

  close(): void {
    this.closed = true;
    this.cancelReopen?.();
    this.channel?.abort();
  }

  private open(): void {
    this.cancelReopen = undefined;
    this.options.open(MAPPING_CHANNEL, (channel) => {
      if (this.closed) return channel?.abort();
      if (!channel) return this.onLost();
      this.channel = channel;
      this.node = {};
      readFrames(
        channel,
        (frame) => this.onFrame(frame),
        () => this.onLost(),
      );
      for (const entry of this.entries) this.request(entry);
    });
  }

  private onLost(): void {
    this.channel = undefined;
    for (const entry of this.entries) {
      entry.cancelTimer?.();
      entry.status = { port: entry.port, problem: NO_CHANNEL };
    }
    if (this.closed) return;
    this.cancelReopen = this.options.stack.schedule(this.reopenMs, () => this.open());
    this.reopenMs = Math.min(LAST_REOPEN_MS, this.reopenMs * 2);
    this.report();
  }

  private request(entry: Entry): void {
    const channel = this.channel!;
    const message = encodeMapRequest({
      nonce: this.nonce,
      lifetime: LIFETIME_S,
      clientAddress: channel.local.address,
      port: entry.port,
      external: entry.externalPort === undefined ? (entry.last ?? ANY) : { ...ANY, port: entry.externalPort },
      preferFailure: entry.externalPort !== undefined,
    });
    sendFrame(channel, { kind: 'pcp', message });
    this.after(entry, RESPONSE_TIMEOUT_MS, () => channel.abort());
  }

  private after(entry: Entry, delayMs: number, action: () => void): void {
    entry.cancelTimer?.();
    entry.cancelTimer = this.options.stack.schedule(delayMs, action);
  }

  private onFrame(frame: Frame): void {
    if (frame.kind === 'arrival') return this.onArrival(frame.ticket, frame.port, frame.remote);
    if (frame.kind === 'node') this.node[familyOf(frame.endpoint.address)] ??= frame.endpoint;
    const response = frame.kind === 'pcp' ? decodeMapResponse(frame.message) : undefined;
    const entry = this.entries.find(({ port }) => port === response?.port);
    if (response && entry && this.nonce.equals(response.nonce)) this.onResponse(entry, response);
  }

  private onResponse(entry: Entry, { result, lifetime, external }: MapResponse): void {
    const { port } = entry;
    const mapped = result === PcpResult.success;
    this.reopenMs = FIRST_REOPEN_MS;
    if (mapped) entry.last = external;
    const before = JSON.stringify(entry.status);
    entry.status = mapped
      ? { port, external }
      : { port, problem: PROBLEMS[result] ?? `The converter refused the mapping with PCP result ${result}.` };
    // Section 11.2.1: renew between a half and five eighths of the way through. An error holds for all its lifetime.
    const jitter = new Uint8Array(1);
    this.options.fillRandom(jitter);
    const waitMs = lifetime * 1000 * (mapped ? 0.5 + jitter[0]! / 2048 : 1);
    this.after(entry, Math.min(MAX_WAIT_MS, Math.max(MIN_RENEWAL_MS, waitMs)), () => this.request(entry));
    if (JSON.stringify(entry.status) !== before) this.report();
  }

  private onArrival(ticket: Uint8Array, port: number, remote: Endpoint): void {
    const channel = this.channel!;
    const decline = (): void => void sendFrame(channel, { kind: 'decline', ticket });
    // The converter is not trusted with the choice of port: only those that the user named are served.
    if (!this.entries.some((entry) => entry.port === port)) return decline();
    this.options.serve(port, remote, (join) => {
      if (!join) return decline();
      const onOpen = (stream: Stream | undefined): void => {
        stream?.setPeerClass('caller');
        join(stream);
      };
      this.options.open(pickupEndpoint(ticket), onOpen, this.node);
    });
  }

  private report(): void {
    this.options.onChange(this.entries.map(({ status }) => status));
  }
}
