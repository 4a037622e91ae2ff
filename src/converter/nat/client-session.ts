// One agent's datagram session at the converter: each of its flows is joined to a mapping of the NAT.
import { DatagramSession, type Flow } from '../../datagram/session.ts';
import type { DataFrame, Failure } from '../../datagram/wire.ts';
import type { Endpoint } from '../../packet/address.ts';
import type { Clock } from '../../session/environment.ts';
import { TokenBucket } from '../../stack/token-bucket.ts';
import type { Client } from '../dialer.ts';
import type { NatCounters } from './counters.ts';
import type { Mapping, Nat } from './nat.ts';

const FAILURES_PER_SECOND = 100;
/** Flows that have ended are remembered, so that a late copy does not start one again and pass twice. */
const MAX_ENDED = 256;

export interface ClientSessionOptions {
  readonly clock: Clock;
  readonly counters: NatCounters;
  readonly nat: Nat;
  readonly client: Client;
  readonly firstSequence: number;
  /** Whether the client may have another mapping now. */
  admits(): boolean;
}

export class ClientSession {
  readonly client: Client;
  readonly session: DatagramSession;
  heardAt: number;
  private readonly flows = new Map<number, { readonly flow: Flow; readonly mapping: Mapping }>();
  private readonly ended = new Set<number>();
  private readonly failures = new TokenBucket();

  /** `source` is where the client was last heard from. */
  constructor(
    private readonly options: ClientSessionOptions,
    public source: Endpoint,
  ) {
    this.client = options.client;
    this.heardAt = options.clock.now();
    this.session = new DatagramSession(options.clock, options.counters, options.firstSequence);
  }

  get mappings(): number {
    return this.flows.size;
  }

  has(flow: number): boolean {
    return this.flows.has(flow);
  }

  /** Gives the frame's flow a mapping if it has none, or tells the client why not. */
  prepare({ flow: id, peer, copy }: DataFrame): void {
    if (this.flows.has(id) || this.ended.has(id)) return;
    const { nat, counters, client } = this.options;
    const { session } = this;
    if (!nat.permits(peer)) {
      if (copy) return;
      counters.datagramsProhibited++;
      return this.fail(id, peer, 'prohibited');
    }
    const flow = session.openFlow(id, (to, payload) => nat.send(mapping!, to, payload));
    let refused = false;
    const inside = {
      client,
      source: () => this.source,
      deliver: (from: Endpoint, payload: Uint8Array) => session.send(flow, from, payload),
      fail: (to: Endpoint, failure: Failure) => {
        refused ||= failure === 'busy';
        if (failure === 'busy') this.closeFlow(id);
        this.fail(id, to, failure);
      },
      flush: () => session.flush(),
    };
    const mapping = this.options.admits() ? nat.map(inside, peer) : undefined;
    if (mapping && !refused) return void this.flows.set(id, { flow, mapping });
    session.closeFlow(flow);
    if (mapping) return;
    counters.udpMappingsRefused++;
    this.fail(id, peer, 'busy');
  }

  /** The client has finished with the flow. */
  endFlow(id: number): void {
    this.closeFlow(id);
    this.ended.add(id);
    if (this.ended.size > MAX_ENDED) this.ended.delete(this.ended.values().next().value!);
  }

  /** Drops the mappings that have not been used since then. */
  expire(since: number): void {
    for (const [id, { mapping }] of this.flows) if (mapping.usedAt < since) this.closeFlow(id);
  }

  close(): void {
    this.expire(Infinity);
    this.session.close();
  }

  private closeFlow(id: number): void {
    const entry = this.flows.get(id);
    if (!entry) return;
    this.flows.delete(id);
    this.session.closeFlow(entry.flow);
    this.options.nat.unmap(entry.mapping);
  }

  private fail(flow: number, peer: Endpoint, failure: Failure): void {
    if (!this.failures.take(this.options.clock.now(), FAILURES_PER_SECOND)) return;
    this.session.sendControl({ type: 'failure', flow, failure, peer });
  }
}
