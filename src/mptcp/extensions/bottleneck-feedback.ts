import { BottleneckDetector, shareBottleneck, Watched } from '../../congestion/bottleneck.ts';
import type { AckSample } from '../../congestion/controller.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Connection } from '../connection.ts';
import type { Subflow } from '../subflow.ts';
import { type ControlStream, ControlType } from './control-stream.ts';

/** A subflow that has brought less is not filling its path. */
const MIN_BYTES = 200_000;
/** One-way delays are known only up to the offset between two clocks. This keeps them positive. */
const DELAY_BIAS_MS = 100_000;

interface Flow {
  readonly watched: Watched;
  readonly clockOffset: number;
}

const sample = { now: 0, rtt: 0, ackedBytes: 0, lostBytes: 0, appLimited: false } as AckSample;

/**
 * Shared-bottleneck detection where RFC 8382 puts it: at the receiver, on one-way delays, which queues on the way
 * back do not disturb. The verdicts go to the sender as triples: two address IDs of each subflow pair, and a flag.
 */
export class BottleneckFeedback {
  private detector: BottleneckDetector | undefined;
  private flows: Map<Subflow, Flow> | undefined;
  private watched: Watched[] = [];
  private reported = '';

  constructor(
    private readonly connection: Connection,
    private readonly control: ControlStream,
  ) {}

  onData(subflow: Subflow, segment: Segment): void {
    const { env, subflows } = this.connection;
    if (subflow.tcb.stats.bytesIn < MIN_BYTES || subflows.length < 2 || !segment.hasTimestamp) return;
    const flow = this.flows?.get(subflow) ?? this.watch(subflow, segment);
    const whole = Math.floor(env.now);
    sample.now = env.now;
    sample.rtt = ((whole - segment.tsValue - flow.clockOffset) | 0) + env.now - whole + DELAY_BIAS_MS;
    sample.ackedBytes = segment.payloadLength;
    this.detector ??= new BottleneckDetector();
    if (this.detector.sample(flow.watched, this.watched, sample)) this.report();
  }

  onMessage(value: Uint8Array): void {
    const { subflows, congestion, env } = this.connection;
    const controller = (id: number): Subflow['tcb']['sending']['congestion'] | undefined =>
      subflows.find((subflow) => this.nameOf(subflow) === id && subflow.working)?.tcb.sending.congestion;
    env.counters.bottleneckReports++;
    for (let at = 0; at + 3 <= value.length; at += 3) {
      const [a, b] = [controller(value[at]!), controller(value[at + 1]!)];
      if (a && b && a !== b) congestion.report?.(a, b, value[at + 2] === 1);
    }
  }

  private watch(subflow: Subflow, segment: Segment): Flow {
    const flows = (this.flows ??= new Map<Subflow, Flow>());
    for (const known of flows.keys()) if (known.tcb.ended) flows.delete(known);
    const flow = { watched: new Watched(), clockOffset: (Math.floor(this.connection.env.now) - segment.tsValue) | 0 };
    flows.set(subflow, flow);
    this.watched = [...flows.values()].map(({ watched }) => watched);
    return flow;
  }

  /** Both ends know a subflow by the dialling end's address ID. */
  private nameOf(subflow: Subflow): number {
    return this.connection.active ? subflow.localId : subflow.remoteId;
  }

  private report(): void {
    const flows = [...this.flows!].filter(([{ tcb }]) => !tcb.ended);
    const verdicts = flows.flatMap(([a, first], index) =>
      flows.slice(index + 1).flatMap(([b, second]) => {
        const shared = shareBottleneck(first.watched, second.watched);
        return shared === undefined ? [] : [this.nameOf(a), this.nameOf(b), Number(shared)];
      }),
    );
    if (verdicts.join() === this.reported) return;
    this.reported = verdicts.join();
    this.control.send('bottlenecks', ControlType.bottlenecks, Uint8Array.from(verdicts));
  }
}
