// Finds the best way to a converter over one link, by racing probes. A probe is an Info request, which a converter
// answers at once; it holds its answer to a Connect until the server has given its own.
import { type ConvertClient, MAX_RETRIES } from '../../convert/client.ts';
import type { Path } from '../../tcp/link.ts';
import { type Context, count } from '../context.ts';
import { exchange, type ExchangeOutcome } from './exchange.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Approach, NATIVE_LATE, type Obstacle, PLAIN, PLAIN_LATE, UDP, type Way } from './dial-modes.ts';

/** A link that receives this much while a probe waits is queueing, not dead. */
const BUSY_BYTES = 3_000;
const MAX_BUSY_WAIT_MS = 2_000;
/** A better way may take a few round trips longer than the first to answer. */
const GRACE_ROUND_TRIPS = 3;
const MIN_GRACE_MS = 50;

export interface SurveyPlan {
  readonly link: Uplink;
  readonly client: ConvertClient;
  /** Tried at once. */
  readonly first: readonly Approach[];
  /** Tried if none of those has worked within `patienceMs`; `onLate` is then called, and these get `limitMs`. */
  readonly rest: readonly Approach[];
  readonly patienceMs: number;
  readonly limitMs: number;
  onLate(): void;
  onDone(result: SurveyResult): void;
}

export interface Answer {
  readonly approach: Approach;
  readonly rttMs: number;
  readonly authorized: boolean;
}

export interface SurveyResult {
  readonly best: Answer | undefined;
  /** What kept better ways from working. */
  readonly obstacles: readonly Obstacle[];
  readonly tried: ReadonlySet<Way>;
  /** The converter's port was answered with a reset. */
  readonly refused: boolean;
}

export class Survey {
  private readonly pending = new Map<() => void, Approach>();
  private readonly tried = new Set<Way>();
  private readonly answered = new Set<Way>();
  private readonly seen = new Set<Obstacle>();
  private best: Answer | undefined;
  private widened = false;
  private refused = false;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly context: Context,
    private readonly plan: SurveyPlan,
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
    const { link, patienceMs } = this.plan;
    const before = link.received();
    this.setTimer(patienceMs, () => {
      if (link.received() - before > BUSY_BYTES && waitedMs < MAX_BUSY_WAIT_MS) return this.wait(waitedMs + patienceMs);
      this.widen();
      this.plan.onLate();
    });
  }

  private widen(): void {
    const { rest, patienceMs, limitMs } = this.plan;
    this.widened = true;
    for (const approach of rest) if (this.mayUse(approach)) this.probe(approach);
    // Where a reset came back, the link works and answers come quickly.
    this.setTimer(this.refused ? 2 * patienceMs : limitMs, () => this.finish());
  }

  private probe(approach: Approach, retries = 0): void {
    const { stack } = this.context;
    const startedAt = stack.now();
    count(this.context, 'probes');
    this.tried.add(approach.way);
    const { client, link } = this.plan;
    const paths = (): Path[] => (link.role === 'unused' ? [] : [approach.path]);
    const cancel = exchange(this.context, { client, approach, paths }, (outcome, stream) => {
      this.pending.delete(cancel);
      if (outcome.kind === 'retry' && retries < MAX_RETRIES) return this.probe(approach, retries + 1);
      const stripped = approach.way.transport === 'tun' && stream.protocol === 'tcp';
      const rttMs = (stack.now() - startedAt) / (approach.way.synData ? 1 : 2);
      this.note(outcome, stripped, { approach, rttMs, authorized: outcome.kind !== 'notAuthorized' });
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
      const { way } = answer.approach;
      this.answered.add(way);
      const graceMs = MIN_GRACE_MS + GRACE_ROUND_TRIPS * answer.rttMs;
      if (!this.best) {
        this.setTimer(graceMs, () => this.finish());
        this.askAgain(way.rank);
      }
      if (way.rank < (this.best?.approach.way.rank ?? Infinity)) this.best = answer;
    }
  }

  /** The silence of better ways may have been an outage's, which has ended since. It counts only if it lasts. */
  private askAgain(rank: number): void {
    const silent = [...this.pending.values()].filter(({ way }) => way.rank < rank);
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

  private mayUse({ way }: Approach): boolean {
    return way === UDP || !(this.seen.has('synDataRemoved') || this.seen.has('replyChanged'));
  }

  private advance(): void {
    if (!this.best && !this.widened) this.widen();
    const rank = this.best?.approach.way.rank ?? Infinity;
    if (![...this.pending.values()].some(({ way }) => way.rank < rank)) this.finish();
  }

  private finish(): void {
    this.cancel();
    const { best, tried, refused } = this;
    this.plan.onDone({ best, tried, refused, obstacles: this.obstacles() });
  }

  /** What was seen, and what follows from which ways stayed silent. */
  private obstacles(): Obstacle[] {
    const { tried, answered } = this;
    const found = [...this.seen];
    const way = this.best?.approach.way;
    if (!way) return found.filter((obstacle) => obstacle !== 'optionsStripped');
    if (way.rank === 0) return [];
    if (found.length === 0 && way.transport !== 'tun' && tried.has(NATIVE_LATE)) {
      found.push(answered.has(PLAIN) || answered.has(PLAIN_LATE) ? 'optionsDropped' : 'tcpBlocked');
    }
    if (!way.synData) found.push('synDataDropped');
    if (way.transport === 'tcp' && tried.has(UDP)) found.push('udpBlocked');
    return found;
  }

  private setTimer(delayMs: number, action: () => void): void {
    this.cancelTimer?.();
    this.cancelTimer = this.context.stack.schedule(delayMs, action);
  }
}
