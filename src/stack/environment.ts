import type { Connection, ConnectionHost } from '../mptcp/connection.ts';
import { PeerRestartProbe } from '../mptcp/paths/peer-restart-probe.ts';
import type { Subflow } from '../mptcp/subflow.ts';
import type { Endpoint } from '../packet/address.ts';
import { SegmentWriter } from '../packet/segment-writer.ts';
import type { Segment } from '../packet/segment.ts';
import type { Tuple } from '../tcp/environment.ts';
import type { Link, Path } from '../tcp/link.ts';
import { PagePool } from '../tcp/memory.ts';
import type { Peer } from '../tcp/peer.ts';
import { sendResetFor } from '../tcp/reset.ts';
import type { TimeWaitRecord } from '../tcp/status.ts';
import type { Timer, TimerOwner } from '../tcp/timer.ts';
import type { StackOptions } from './api.ts';
import { createCounters } from './counters.ts';
import { PeerCache } from './peer-cache.ts';
import { Secrets } from './secrets.ts';
import { TupleTable } from './table.ts';
import { TimeWait } from './time-wait.ts';
import { Timers } from './timers.ts';

const MAX_CONNECTIONS = 100_000;
const MEMORY_BUDGET = 256 << 20;
const MAX_RESETS_PER_SECOND = 10_000;
/** Ports tried at random before one in TIME-WAIT will do. */
const FRESH_PORT_TRIES = 4;
/** Each question to the host costs system calls. */
const MAX_PORTS_TAKEN = 16;

/** The state that all of a stack's connections share. */
export class StackEnvironment implements ConnectionHost {
  now: number;
  readonly counters = createCounters();
  readonly writer = new SegmentWriter();
  readonly pool: PagePool;
  readonly secrets: Secrets;
  readonly timers: Timers;
  readonly timeWait: TimeWait;
  readonly peers = new PeerCache();
  readonly table = new TupleTable<Subflow>();
  readonly connections = new Set<Connection>();
  readonly tokens = new Map<number, Connection>();
  /** Connections with something to report or to send. */
  readonly queue: Connection[] = [];
  readonly random = (): number => this.secrets.fraction();
  private readonly restartProbe = new PeerRestartProbe();
  private resetsSince = -Infinity;
  private resets = 0;

  /** `wake` is called when there is new work, or an earlier deadline. */
  constructor(
    private readonly options: StackOptions,
    private readonly wake: () => void,
  ) {
    this.now = options.now();
    this.pool = new PagePool(options.memoryBudget ?? MEMORY_BUDGET);
    this.secrets = new Secrets(options.fillRandom);
    this.timers = new Timers(wake);
    this.timeWait = new TimeWait(this);
  }

  readClock(): number {
    return (this.now = this.options.now());
  }

  timer(owner: TimerOwner): Timer {
    return this.timers.create(owner);
  }

  peer(link: Link, address: string): Peer {
    return this.peers.get(link, address);
  }

  initialSequence(tuple: Tuple): number {
    return this.secrets.initialSequence(tuple, this.now);
  }

  timestampOffset(tuple: Tuple): number {
    return this.secrets.timestampOffset(tuple);
  }

  randomBytes(length: number): Uint8Array {
    return this.secrets.bytes(length);
  }

  attach(subflow: Subflow): void {
    this.table.add(subflow);
    this.peers.retain(subflow, subflow.peer);
  }

  detach(subflow: Subflow, timeWait: TimeWaitRecord | undefined): void {
    this.table.delete(subflow);
    this.peers.release(subflow, subflow.peer);
    subflow.link.release?.(subflow.local, subflow.remote);
    if (timeWait) this.timeWait.add(timeWait);
  }

  isTokenTaken(token: number): boolean {
    return this.tokens.has(token);
  }

  suspectRestart(address: string): void {
    for (const subflow of this.restartProbe.select(this.now, address, this.connections)) subflow.probe();
  }

  enqueue(connection: Connection): void {
    this.queue.push(connection);
    this.wake();
  }

  /** Whether there is room for another connection. */
  admit(): boolean {
    if (this.connections.size < (this.options.maxConnections ?? MAX_CONNECTIONS)) return true;
    this.counters.connectionTableFull++;
    return false;
  }

  /** Random, as RFC 6056 section 3.3.2 has it; when the ranges are crowded, the next one that can be had. */
  allocatePort(path: Path, remote: Endpoint, wanted?: number): number | undefined {
    const { spare } = path.ports;
    const spares = spare && remote.port >= spare.remote.first && remote.port <= spare.remote.last ? [spare] : [];
    const ranges = wanted === undefined ? [path.ports, ...spares] : [{ first: wanted, last: wanted }];
    const tuple = { link: path.link, local: { address: path.address, port: 0 }, remote };
    let asked = 0;
    const isFreeOnHost = (): boolean => asked++ >= MAX_PORTS_TAKEN || !path.link.isTaken?.(tuple.local, remote);
    for (const { first, last } of ranges) {
      for (let tries = 0; tries < FRESH_PORT_TRIES; tries++) {
        tuple.local.port = first + Math.floor(this.random() * (last - first + 1));
        if (!this.table.get(tuple) && !this.timeWait.has(tuple) && isFreeOnHost()) return tuple.local.port;
      }
    }
    // The spare range fills last, so it is searched first.
    for (const { first, last } of ranges.toReversed()) {
      const count = last - first + 1;
      const start = Math.floor(this.random() * count);
      for (let step = 0; step < count; step++) {
        tuple.local.port = first + ((start + step) % count);
        if (!this.table.get(tuple) && this.timeWait.reclaim(tuple) && isFreeOnHost()) return tuple.local.port;
      }
    }
    return undefined;
  }

  /** Resets a segment that belongs to no connection. */
  refuse(tuple: Tuple, segment: Segment, options?: Uint8Array): void {
    if (this.now - this.resetsSince >= 1000) {
      this.resetsSince = this.now;
      this.resets = 0;
    }
    if (this.resets++ < MAX_RESETS_PER_SECOND) sendResetFor(this, tuple, segment, options);
    else this.counters.resetsSuppressed++;
  }
}
