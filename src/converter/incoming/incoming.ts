// Connections from remote hosts to the ports that clients have mapped with PCP.
import { answerPcp } from '../../convert/pcp.ts';
import { MAPPING_CHANNEL } from '../../convert/services.ts';
import type { Stream } from '../../mptcp/stream.ts';
import { type Endpoint, familyOf, formatEndpoint, sameEndpoint } from '../../packet/address.ts';
import type { Stack } from '../../stack/api.ts';
import type { Path } from '../../tcp/link.ts';
import { type Dialer, NO_OPTIONS } from '../dialer.ts';
import { RateLimiter } from '../rate-limiter.ts';
import type { Relay } from '../relay.ts';
import { Channels } from './channel.ts';
import { directHolder } from './direct.ts';
import { MappedPort } from './mapped-port.ts';
import { type Holder, type Mapping, Mappings, type MappingsOptions } from './mappings.ts';

/** Past this a remote host must complete a handshake first, so that a SYN flood never reaches the client. */
const UNPROVEN_SYNS_PER_SECOND = 10;
const PCP_REQUESTS_PER_SECOND = 50;

export interface IncomingOptions extends Pick<MappingsOptions, 'ports' | 'perClient' | 'addressFor'> {
  readonly stack: Stack;
  readonly relay: Relay;
  readonly fillRandom: (bytes: Uint8Array) => void;
  /** This node's own endpoints, if it is behind a balancer. */
  readonly node?: readonly Endpoint[];
  /** Brings a port's packets to the stack, and returns how to undo that. Undefined if the port cannot be had. */
  steer(external: Endpoint): (() => void) | undefined;
  pathTo(address: string): Path | undefined;
  /** Whether clients may reach each other's mapped ports (RFC 8803 section 9.2). */
  hairpin(): boolean;
  onMapping?(event: 'map' | 'unmap', mapping: Mapping): void;
}

export class Incoming {
  readonly mappings: Mappings;
  private readonly channels: Channels;
  /** By external endpoint, for the mappings in force. */
  private readonly ports = new Map<string, MappedPort>();
  private readonly rates = new RateLimiter();
  private readonly started: number;

  constructor(private readonly options: IncomingOptions) {
    this.started = options.stack.now();
    this.mappings = new Mappings({ ...options, listen: (mapping) => this.listen(mapping) });
    this.channels = new Channels({
      node: options.node ?? [],
      fillRandom: options.fillRandom,
      answer: (request, holder) => this.answer(request, holder),
      onClosed: (holder) => this.mappings.endWhere((mapping) => mapping.holder === holder),
    });
  }

  /** For `RelayOptions.intercept`. */
  intercept(destination: Endpoint): Dialer | undefined {
    if (sameEndpoint(destination, MAPPING_CHANNEL)) return this.channels.open;
    const port = this.ports.get(formatEndpoint(destination));
    if (!port || !this.options.hairpin()) return this.channels.pickup(destination);
    return (request, handlers) => {
      // The mapping's holder sees the caller as any server would: at its external address.
      const address = this.options.addressFor(request.client, familyOf(destination.address)) ?? destination.address;
      return port.dial({ ...request, from: { address, port: request.from.port } }, handlers);
    };
  }

  /** Answers a PCP datagram. The caller has checked that `source` is a listed client. */
  answerDatagram(request: Buffer, source: string): Buffer | undefined {
    return this.answer(request, directHolder(source, this.options), source);
  }

  /** Ends every mapping, so that clients make them anew on another node. Open connections go on. */
  close(): void {
    this.channels.close();
    this.mappings.close();
  }

  private answer(request: Buffer, holder: Holder, source?: string): Buffer | undefined {
    const now = this.options.stack.now();
    if (!this.rates.take(holder.client.key, now, PCP_REQUESTS_PER_SECOND)) return undefined;
    const epoch = Math.floor((now - this.started) / 1000);
    return answerPcp(request, { epoch, source, map: (map) => this.mappings.map(holder, map) });
  }

  private listen(mapping: Mapping): (() => void) | undefined {
    const { stack } = this.options;
    const unsteer = this.options.steer(mapping.external);
    if (!unsteer) return undefined;
    const key = formatEndpoint(mapping.external);
    const port = new MappedPort(mapping, unsteer);
    this.ports.set(key, port);
    const listener = stack.listen({
      ...mapping.external,
      peerClass: 'caller',
      // A SYN's data must not reach the client's service before its sender is proven.
      screen: ({ data }) =>
        data.length === 0 && this.rates.take(key, stack.now(), UNPROVEN_SYNS_PER_SECOND) ? 'hold' : 'stateless',
      onConnection: (stream) => this.onConnection(mapping, port.dial, stream),
    });
    this.options.onMapping?.('map', mapping);
    return () => {
      listener.close();
      this.ports.delete(key);
      port.close();
      this.options.onMapping?.('unmap', mapping);
    };
  }

  private onConnection(mapping: Mapping, dial: Dialer, stream: Stream): void {
    const { client } = mapping.holder;
    const proven = stream.state === 'open';
    const refuse = (): void => {
      stream.handlers = {};
      stream.abort();
    };
    this.options.relay.start(
      { client, stream, direction: 'incoming', peer: stream.remote, source: mapping.external },
      {
        proven,
        dial,
        request: { client, from: stream.remote, destination: mapping.external, verified: proven },
        greeting: () => NO_OPTIONS,
        onFailed: refuse,
        onLimited: refuse,
      },
    );
  }
}
