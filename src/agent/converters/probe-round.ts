// Finds the best dial mode for a converter over one link, by racing probes. A probe is an Info request, which a converter
// answers at once; it holds its answer to a Connect until the server has given its own.
import { type ConvertClient, MAX_RETRIES } from '../../convert/client.ts';
import type { Path } from '../../tcp/link.ts';
import { type Context, count } from '../context.ts';
import { exchange, type ExchangeOutcome } from './exchange.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Approach, NATIVE_LATE, type Obstacle, PLAIN, PLAIN_LATE, UDP, type DialMode } from './dial-modes.ts';

/** A link that receives this much while a probe waits is queueing, not dead. */
const BUSY_BYTES = 3_000;
const MAX_BUSY_WAIT_MS = 2_000;
/** A better mode may take a few round trips longer than the first to answer. */
const GRACE_ROUND_TRIPS = 3;
const MIN_GRACE_MS = 50;

export interface ProbePlan {
  readonly link: Uplink;
  readonly client: ConvertClient;
  /** Tried at once. */
  readonly first: readonly Approach[];
  /** Tried if none of those has worked within `answerTimeoutMs`; `onLate` is then called, and these get `limitMs`. */
  readonly rest: readonly Approach[];
  readonly answerTimeoutMs: number;
  readonly limitMs: number;
  onLate(): void;
  onDone(result: ProbeResult): void;
}

export interface Answer {
  readonly approach: Approach;
  readonly rttMs: number;
  readonly authorized: boolean;
  /** The address that the converter has refused, if it says. */
  readonly seenAs?: string;
}

export interface ProbeResult {
  readonly best: Answer | undefined;
  /** What kept better modes from working. */
  readonly obstacles: readonly Obstacle[];
  readonly tried: ReadonlySet<DialMode>;
  /** The converter's port was answered with a reset. */
  readonly refused: boolean;
}

export class ProbeRound {
  private readonly pending = new Map<() => void, Approach>();
  private readonly tried = new Set<DialMode>();
  private readonly answered = new Set<DialMode>();
  private readonly seen = new Set<Obstacle>();
  private best: Answer | undefined;
  private widened = false;
  private refused = false;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly context: Context,
    private readonly plan: ProbePlan,
  ) {
    for (const approach of plan.first) this.probe(approach);
    this.wait(0);
  }

  cancel(): void {
    this.cancelTimer?.();
    for (const cancel of this.pending.keys()) cancel();
    this.pending.clear();
  }

  private wait(waitedMs: number): void {
    const { link, answerTimeoutMs } = this.plan;
    const before = link.received();
    this.setTimer(answerTimeoutMs, () => {
      if (link.received() - before > BUSY_BYTES && waitedMs < MAX_BUSY_WAIT_MS)
        return this.wait(waitedMs + answerTimeoutMs);
      this.widen();
      this.plan.onLate();
    });
  }

  private widen(): void {
    const { rest, answerTimeoutMs, limitMs } = this.plan;
    this.widened = true;
    for (const approach of rest) if (this.mayUse(approach)) this.probe(approach);
    // Where a reset came back, the link works and answers come quickly.
    this.setTimer(this.refused ? 2 * answerTimeoutMs : limitMs, () => this.finish());
  }

  private probe(approach: Approach, retries = 0): void {
    const { stack } = this.context;
    const startedAt = stack.now();
    count(this.context, 'probes');
    this.tried.add(approach.mode);
    const { client, link } = this.plan;
    const paths = (): Path[] => (link.role === 'unused' ? [] : [approach.path]);
    const cancel = exchange(this.context, { client, approach, paths }, (outcome, stream) => {
      this.pending.delete(cancel);
      if (outcome.kind === 'retry' && retries < MAX_RETRIES) return this.probe(approach, retries + 1);
      const stripped = approach.mode.transport === 'tun' && stream.protocol === 'tcp';
      const rttMs = (stack.now() - startedAt) / (approach.mode.synData ? 1 : 2);
      const refusal = outcome.kind === 'notAuthorized' ? outcome : undefined;
      this.note(outcome, stripped, { approach, rttMs, authorized: !refusal, seenAs: refusal?.seenAs });
      this.advance();
    });
    this.pending.set(cancel, approach);
  }

  private note(outcome: ExchangeOutcome, stripped: boolean, answer: Answer): void {
    if (outcome.kind === 'failed') this.refused ||= outcome.failure.kind === 'refused';
    else if (outcome.kind === 'synDataRemoved') this.stopUsingTcp('synDataRemoved');
    else if (outcome.kind === 'meddled') this.stopUsingTcp('replyChanged');
    else if (stripped) this.seen.add('optionsStripped');
    else {
      const { mode } = answer.approach;
      this.answered.add(mode);
      const graceMs = MIN_GRACE_MS + GRACE_ROUND_TRIPS * answer.rttMs;
      if (!this.best) {
        this.setTimer(graceMs, () => this.finish());
        this.askAgain(mode.rank);
      }
      if (mode.rank < (this.best?.approach.mode.rank ?? Infinity)) this.best = answer;
    }
  }

  /** Better modes may have been silent because of an outage that has just ended, so they are probed once more. */
  private askAgain(rank: number): void {
    const silent = [...this.pending.values()].filter(({ mode }) => mode.rank < rank);
    for (const approach of silent) this.probe(approach);
  }

  private stopUsingTcp(obstacle: Obstacle): void {
    this.seen.add(obstacle);
    if (this.best && !this.mayUse(this.best.approach)) this.best = undefined;
    for (const [cancel, approach] of this.pending) {
      if (this.mayUse(approach)) continue;
      cancel();
      this.pending.delete(cancel);
    }
  }

  private mayUse({ mode }: Approach): boolean {
    return mode === UDP || !(this.seen.has('synDataRemoved') || this.seen.has('replyChanged'));
  }

  private advance(): void {
    if (!this.best && !this.widened) this.widen();
    const rank = this.best?.approach.mode.rank ?? Infinity;
    if (![...this.pending.values()].some(({ mode }) => mode.rank < rank)) this.finish();
  }

  private finish(): void {
    this.cancel();
    const { best, tried, refused } = this;
    this.plan.onDone({ best, tried, refused, obstacles: this.obstacles() });
  }

  /** What was seen, and what follows from which modes stayed silent. */
  private obstacles(): Obstacle[] {
    const { tried, answered } = this;
    const found = [...this.seen];
    const mode = this.best?.approach.mode;
    if (!mode) return found.filter((obstacle) => obstacle !== 'optionsStripped');
    if (mode.rank === 0) return [];
    if (found.length === 0 && mode.transport !== 'tun' && tried.has(NATIVE_LATE)) {
      found.push(answered.has(PLAIN) || answered.has(PLAIN_LATE) ? 'optionsDropped' : 'tcpBlocked');
    }
    if (!mode.synData) found.push('synDataDropped');
    if (mode.transport === 'tcp' && tried.has(UDP)) found.push('udpBlocked');
    return found;
  }

  private setTimer(delayMs: number, action: () => void): void {
    this.cancelTimer?.();
    this.cancelTimer = this.context.stack.schedule(delayMs, action);
  }
}
