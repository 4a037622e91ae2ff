// One end of the session that carries all of an agent's datagrams over all of its links. Its owner attaches the paths,
// opens the flows, and calls `flush` after each batch of datagrams or frames.
import type { Endpoint } from '../packet/address.ts';
import type { FrameTunnel } from '../packet/frame.ts';
import { Alarm, type Clock } from '../session/environment.ts';
import { DatagramPath, TICK_MS } from './path.ts';
import { Reassembler } from './reassembler.ts';
import { Resequencer } from './resequencer.ts';
import { type Schedule, schedule } from './scheduler.ts';
import { type Outflow, Sender } from './sender.ts';
import type { ControlFrame, DataFrame, Frame, Plan } from './wire.ts';

/** Frames that wait for earlier ones, in all flows together. */
const MAX_HELD_BYTES = 3 << 20;
const REORDER_WAIT = { slackMs: 10, mostMs: 150 };
const SCHEDULE_FRESH_MS = 2;
/** Silent paths are pinged for this long after the last datagram. */
const ACTIVE_MS = 3_000;
const CALL_NOTICE_MS = 250;

const NO_COUNTS = {
  datagramsSent: 0,
  datagramsReceived: 0,
  datagramsCopied: 0,
  datagramsRepeated: 0,
  datagramsDropped: 0,
  datagramFramesMalformed: 0,
};

export type DatagramCounters = typeof NO_COUNTS;

export function createCounters(): DatagramCounters {
  return { ...NO_COUNTS };
}

/** The payload is valid only during the call. */
export type Deliver = (peer: Endpoint, payload: Uint8Array) => void;

/** The datagrams of one application's socket, in one family. */
export interface Flow {
  readonly out: Outflow;
  readonly in: Resequencer;
  /** Payload bytes that came, by path, copies included. */
  readonly bytesByPath: number[];
  /** Frames of which only a copy came. */
  saved: number;
  /** The other end takes it for a bulk flow. */
  bulkIn: boolean;
}

export class DatagramSession {
  plan: Plan = { serial: 0, mode: 'failover', paths: [] };
  /** Frames of which only a copy came: here, and as the other end last said. */
  saved = 0;
  savedThere = 0;
  /** When a datagram last passed. */
  activeAt = -Infinity;
  private readonly byId = new Map<number, DatagramPath>();
  private readonly flows = new Map<number, Flow>();
  private readonly holding = new Set<Resequencer>();
  private held = 0;
  private readonly sender: Sender;
  private readonly reassembler = new Reassembler();
  private readonly alarm: Alarm;
  private alarmAt = Infinity;
  private callNoticedAt = -Infinity;
  private cached: { readonly schedule: Schedule; readonly at: number } | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly counters: DatagramCounters,
    firstSequence = 0,
  ) {
    this.sender = new Sender(firstSequence, counters);
    this.alarm = new Alarm(clock);
  }

  get paths(): ReadonlyMap<number, DatagramPath> {
    return this.byId;
  }

  /** Takes the place of any path with that number. */
  addPath(id: number, tunnel: FrameTunnel): DatagramPath {
    const path = new DatagramPath(id, tunnel, this);
    this.byId.set(id, path);
    this.cached = undefined;
    return path;
  }

  /** With `repeat`, the other end cannot have had what was sent on the path so far. */
  confirmPath(path: DatagramPath, repeat: boolean): void {
    path.confirmed = true;
    this.cached = undefined;
    this.sender.settle(this.clock.now(), path, repeat);
  }

  removePath(path: DatagramPath): void {
    if (this.byId.get(path.id) === path) this.byId.delete(path.id);
    this.cached = undefined;
  }

  /** Ignores a plan that is no later than the one in force. */
  adopt(plan: Plan): void {
    if ((plan.serial - this.plan.serial) << 24 > 0) this.setPlan(plan);
  }

  setPlan(plan: Plan): void {
    this.plan = plan;
    this.cached = undefined;
  }

  openFlow(id: number, deliver: Deliver): Flow {
    const resequencer = new Resequencer((frame) => {
      const payload = frame.count === 1 ? frame.payload : this.reassembler.add(this.clock.now(), frame);
      if (!payload) return;
      this.counters.datagramsReceived++;
      deliver(frame.peer, payload);
    });
    const flow = { out: this.sender.open(id), in: resequencer, bytesByPath: [], saved: 0, bulkIn: false };
    this.flows.set(id, flow);
    return flow;
  }

  closeFlow(flow: Flow): void {
    this.flows.delete(flow.out.id);
    this.holding.delete(flow.in);
  }

  send(flow: Flow, peer: Endpoint, payload: Uint8Array): void {
    const now = (this.activeAt = this.clock.now());
    this.sender.send(now, this.schedule(now), this.plan.mode === 'redundant', flow.out, peer, payload);
    // The acknowledgements of a bulk flow are as steady as a call.
    if (!flow.out.isCall || flow.bulkIn || now - this.callNoticedAt < CALL_NOTICE_MS) return;
    this.callNoticedAt = now;
    this.onCall();
  }

  /** Once, on the path that a call would take first. It may be lost. */
  sendControl(frame: ControlFrame): void {
    this.schedule(this.clock.now()).sparse[0]?.sendControl(frame);
  }

  /** Takes data, pings and acknowledgements. The other frames are the owner's. */
  receive(path: DatagramPath, frame: Frame): void {
    const now = this.clock.now();
    if (frame.type === 'data') this.receiveData(now, path, frame);
    else if (frame.type === 'ping') path.onNumbered(now, frame.number, 'ping');
    else if (frame.type === 'ack') {
      path.onAck(now, frame);
      this.savedThere = frame.saved;
    }
  }

  flush(): void {
    const now = this.clock.now();
    const active = now - this.activeAt < ACTIVE_MS;
    let dueAt = Math.min(this.release(now), this.reassembler.expire(now));
    if (this.sender.waiting) this.sender.drain(now, this.schedule(now));
    for (const path of this.byId.values()) {
      if (active) path.probeSilence(now);
      path.flush(now);
      if (path.owesAck || (active && path.meter.inFlight > 0)) dueAt = Math.min(dueAt, now + TICK_MS);
    }
    if (this.sender.waiting) dueAt = Math.min(dueAt, now + TICK_MS);
    if (dueAt >= this.alarmAt) return;
    this.alarmAt = dueAt;
    this.alarm.set(dueAt - now, () => {
      this.alarmAt = Infinity;
      this.onTick();
      this.flush();
    });
  }

  /** Called before the session flushes of its own accord, which it does often while frames are on their way. */
  onTick: () => void = () => {};
  /** Called a few times a second while this end sends a call. */
  onCall: () => void = () => {};

  close(): void {
    this.alarm.clear();
    this.alarmAt = -Infinity;
    this.byId.clear();
    this.flows.clear();
    this.holding.clear();
    this.cached = undefined;
  }

  private schedule(now: number): Schedule {
    if (!this.cached || now - this.cached.at >= SCHEDULE_FRESH_MS) {
      this.cached = { schedule: schedule(now, this.plan, this.byId), at: now };
    }
    return this.cached.schedule;
  }

  private receiveData(now: number, path: DatagramPath, frame: DataFrame): void {
    path.onNumbered(now, frame.number, frame.bulk ? 'bulk' : 'sparse');
    const flow = this.flows.get(frame.flow);
    if (!flow) {
      this.counters.datagramsDropped++;
      return;
    }
    this.activeAt = now;
    flow.bytesByPath[path.id] = (flow.bytesByPath[path.id] ?? 0) + frame.payload.length;
    flow.bulkIn = frame.bulk;
    const before = flow.in.holding;
    const fresh = flow.in.receive(now, frame, path.id, this.held < MAX_HELD_BYTES);
    this.held += flow.in.holding - before;
    if (flow.in.holding > 0) this.holding.add(flow.in);
    if (!fresh) this.counters.datagramsRepeated++;
    // A copy that comes first counts, until its original comes after all.
    const change = fresh ? Number(frame.copy) : -Number(!frame.copy && flow.saved > 0);
    flow.saved += change;
    this.saved += change;
  }

  /** Lets go of the frames that have waited in vain, and returns when the next of them will have. */
  private release(now: number): number {
    this.held = 0;
    if (this.holding.size === 0) return Infinity;
    const paths = [...this.byId.values()].filter((path) => !path.isDead(now));
    const slowest = Math.max(0, ...paths.map(({ meter }) => meter.rtt + 2 * meter.jitter));
    const waitMs = Math.min(REORDER_WAIT.mostMs, slowest + REORDER_WAIT.slackMs);
    const ids = this.plan.paths.filter(({ id, role }) => role === 'active' && paths.includes(this.byId.get(id)!));
    const sources = ids.map(({ id }) => id);
    let dueAt = Infinity;
    for (const resequencer of this.holding) {
      dueAt = Math.min(dueAt, resequencer.release(now, sources, waitMs));
      this.held += resequencer.holding;
      if (resequencer.holding === 0) this.holding.delete(resequencer);
    }
    return dueAt;
  }
}
