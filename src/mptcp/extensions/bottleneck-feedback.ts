import { BottleneckDetector, shareBottleneck, Watched } from '../../congestion/bottleneck.ts';
import type { AckSample, CongestionController, CongestionGroup } from '../../congestion/controller.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Environment } from '../environment.ts';
import type { Subflow } from '../subflow.ts';
import { type ControlStream, ControlType } from './control-stream.ts';

/** A subflow that has brought less is not filling its path. */
const MIN_BYTES = 200_000;
/** One-way delays are known only up to the offset between two clocks. This keeps them positive. */
const DELAY_BIAS_MS = 100_000;

const VERDICT_LENGTH = 3;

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
    private readonly env: Pick<Environment, 'now' | 'counters'>,
    private readonly active: boolean,
    private readonly congestion: CongestionGroup,
    private readonly control: Pick<ControlStream, 'send'>,
  ) {}

  onData(subflow: Subflow, segment: Segment): void {
    const { env } = this;
    if (subflow.bytesIn < MIN_BYTES || !segment.hasTimestamp) return;
    const flow = this.flows?.get(subflow) ?? this.watch(subflow, segment);
    const whole = Math.floor(env.now);
    sample.now = env.now;
    sample.rtt = ((whole - segment.tsValue - flow.clockOffset) | 0) + env.now - whole + DELAY_BIAS_MS;
    sample.ackedBytes = segment.payloadLength;
    this.detector ??= new BottleneckDetector();
    if (this.detector.sample(flow.watched, this.watched, sample)) this.report();
  }

  onMessage(value: Uint8Array, subflows: readonly Subflow[]): void {
    const { congestion, env } = this;
    const controller = (id: number): CongestionController | undefined =>
      subflows.find((subflow) => this.nameOf(subflow) === id && subflow.working)?.sending.congestion;
    env.counters.bottleneckReports++;
    for (let at = 0; at + VERDICT_LENGTH <= value.length; at += VERDICT_LENGTH) {
      const [firstId, secondId, shared] = value.subarray(at);
      const [a, b] = [controller(firstId!), controller(secondId!)];
      if (a && b && a !== b) congestion.report?.(a, b, shared === 1);
    }
  }

  private watch(subflow: Subflow, segment: Segment): Flow {
    const flows = (this.flows ??= new Map<Subflow, Flow>());
    for (const known of flows.keys()) if (known.ended) flows.delete(known);
    const flow = { watched: new Watched(), clockOffset: (Math.floor(this.env.now) - segment.tsValue) | 0 };
    flows.set(subflow, flow);
    this.watched = [...flows.values()].map(({ watched }) => watched);
    return flow;
  }

  /** Both ends know a subflow by the dialling end's address ID. */
  private nameOf(subflow: Subflow): number {
    return this.active ? subflow.localId : subflow.remoteId;
  }

  private report(): void {
    const flows = [...this.flows!].filter(([{ ended }]) => !ended);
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
