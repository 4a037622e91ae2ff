// In failover mode a link that cannot carry the floor rate counts as failing. Little traffic proves nothing, since the
// server may be slow, and nor does delay, since the queue may be our own. Both together only prompt a test.
import { type Context, count } from '../context.ts';
import type { ConverterPool } from '../converters/converter-pool.ts';
import type { Quality } from '../diagnostics/link-quality.ts';
import { bytesCarried, type Direction, testFloor } from './floor-test.ts';
import type { Links } from './links.ts';
import type { Uplink } from './uplink.ts';

const BYTES_PER_MS_PER_MBPS = 125;
/** Traffic is judged over this long, if there was at least this much. */
const SPAN_MS = 400;
const TELLING_BYTES = 2000;
/** Delay above the link's least, or loss, that makes slow traffic suspect. */
const SUSPECT_DELAY_MS = 20;
const SUSPECT_LOSS = 0.02;
const SUSPECT_RTT_MS = 1000;
/** A link that passes is left alone for this long, and twice as long after each further pass. */
const FIRST_REST_MS = 2000;
const LAST_REST_MS = 30_000;
/** A weak link is tested again this often while real traffic goes elsewhere, and otherwise rarely. */
const RETEST_MS = 2000;
const RARE_RETEST_MS = 60_000;
const REAL_TRAFFIC_BYTES = 20_000;
/** To come back it must carry this multiple of the floor, so many times in a row. A relapse doubles the number. */
const RECOVERY_MARGIN = 1.5;
const FIRST_PASSES = 2;
const LAST_PASSES = 32;
/** After this long with no test, a link's record is forgotten. */
const MEMORY_MS = 120_000;

type Traffic = Record<Direction, number>;

interface History {
  readonly epoch: number;
  testedAt: number;
  restMs: number;
  /** While it is weak: passes in a row, and how many it needs. Zero needed: it has not been weak lately. */
  passes: number;
  passesNeeded: number;
  /** What the link in use has carried since this one's last test. */
  since: Traffic;
}

export class WeakLinks {
  private readonly histories = new WeakMap<Uplink, History>();
  private span: { readonly link: Uplink; readonly at: number; readonly carried: Traffic } | undefined;
  private direction: Direction = 'down';
  private testing = false;
  private judgedBy = 0;

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly converters: ConverterPool,
    private readonly qualityOf: (link: Uplink) => Quality,
  ) {}

  /** Bytes a millisecond. Zero if no link is to count as weak. */
  private get floor(): number {
    const { mode, weakLinkMbps } = this.context.settings();
    return mode === 'failover' ? weakLinkMbps * BYTES_PER_MS_PER_MBPS : 0;
  }

  /** To be called a few times a second while there is traffic. */
  sample(): void {
    const { links, span, floor } = this;
    const now = this.context.stack.now();
    const [link] = links.usable;
    if (floor === 0 || !link) return;
    if (span?.link === link && now - span.at < SPAN_MS) return;
    const carried = { down: bytesCarried(link, 'down'), up: bytesCarried(link, 'up') };
    this.span = { link, at: now, carried };
    if (span?.link !== link) return;
    const moved = { down: carried.down - span.carried.down, up: carried.up - span.carried.up };
    this.direction = busier(moved);
    const bytes = moved[this.direction];
    if (bytes >= TELLING_BYTES && bytes < floor * (now - span.at) && this.isTroubled(link)) this.suspect(link);
    for (const other of links.usable) if (other.weak) this.retest(other, moved);
  }

  /** Traffic on the link is doing badly. Tests it, unless it has just passed or no other link could take over. */
  suspect(link: Uplink): void {
    const { testedAt, restMs } = this.historyOf(link);
    if (this.context.stack.now() - testedAt < restMs || link.weak || link.role !== 'active') return;
    if (this.links.usable.some((other) => other !== link && other.healthy && !other.weak)) {
      void this.test(link, this.direction);
    }
  }

  /** Verdicts by a former floor no longer hold. */
  onSettingsChanged(): void {
    if (this.judgedBy === this.floor) return;
    this.judgedBy = this.floor;
    this.span = undefined;
    for (const link of this.links.all) this.links.forgetWeakness(link);
  }

  private isTroubled(link: Uplink): boolean {
    const { rttMs = 0, loss = 0 } = this.qualityOf(link);
    const least = this.converters.active?.reachabilityOn(link.name)?.rttMs ?? Infinity;
    return rttMs > Math.min(least + SUSPECT_DELAY_MS, SUSPECT_RTT_MS) || loss > SUSPECT_LOSS;
  }

  /** It is tested the way that traffic now goes, so a slow uplink does not keep downloads off it. */
  private retest(link: Uplink, moved: Traffic): void {
    const { since, testedAt, passes } = this.historyOf(link);
    since.down += moved.down;
    since.up += moved.up;
    const urgent = passes > 0 || (!link.metered && since.down + since.up > REAL_TRAFFIC_BYTES);
    if (this.context.stack.now() - testedAt >= (urgent ? RETEST_MS : RARE_RETEST_MS))
      void this.test(link, busier(since));
  }

  private async test(link: Uplink, direction: Direction): Promise<void> {
    const { context, floor } = this;
    const converter = this.converters.active;
    const rttMs = converter?.reachabilityOn(link.name)?.rttMs;
    if (this.testing || floor === 0 || !link.healthy || !converter?.client.isPlait || rttMs === undefined) return;
    const history = this.historyOf(link);
    const rate = link.weak ? RECOVERY_MARGIN * floor : floor;
    this.testing = true;
    count(context, 'floorTests');
    const verdict = await testFloor(context, converter, { link, direction, rate, rttMs });
    this.testing = false;
    if (link.epoch !== history.epoch || floor !== this.floor) return;
    history.testedAt = context.stack.now();
    history.since = { down: 0, up: 0 };
    if (verdict === 'failed') return this.onFailed(link, history, direction);
    history.restMs = Math.min(Math.max(FIRST_REST_MS, 2 * history.restMs), LAST_REST_MS);
    if (verdict === 'unknown') history.passes = 0;
    else if (link.weak && ++history.passes >= history.passesNeeded) this.links.setWeak(link, false);
  }

  private async onFailed(link: Uplink, history: History, direction: Direction): Promise<void> {
    history.passes = history.restMs = 0;
    if (link.weak) return;
    history.passesNeeded = Math.min(Math.max(FIRST_PASSES, 2 * history.passesNeeded), LAST_PASSES);
    this.links.setWeak(link, true);
    // The fault may lie beyond both links. If the other does no better, the preferred one keeps the traffic.
    const [next] = this.links.usable;
    if (next && !next.weak) await this.test(next, direction);
  }

  private historyOf(link: Uplink): History {
    const known = this.histories.get(link);
    const now = this.context.stack.now();
    if (known?.epoch === link.epoch && (link.weak || now - known.testedAt < MEMORY_MS)) return known;
    const since = { down: 0, up: 0 };
    const history = { epoch: link.epoch, testedAt: now, restMs: 0, passes: 0, passesNeeded: 0, since };
    this.histories.set(link, history);
    return history;
  }
}

function busier({ down, up }: Traffic): Direction {
  return up > down ? 'up' : 'down';
}
