// What is known of one converter from one link on one network: whether it answers, and by which way.
import type { ConvertClient } from '../../convert/client.ts';
import type { Endpoint } from '../../packet/address.ts';
import { type Context, count } from '../context.ts';
import { Survey, type SurveyResult } from './probe-round.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Approach, describeObstacles, NATIVE, type Obstacle, obstacleCounter, OBSTACLES } from './dial-modes.ts';
import { UDP, type Way, WAYS } from './dial-modes.ts';

const GUESSED_RTT_MS = 140;
const JITTER_MS = 40;
const SYN_REPEAT_MS = 1_000;
const SURVEY_LIMIT_MS = SYN_REPEAT_MS + 200;
/** While nothing answers, only one survey in this many tries every way, and it waits longer. */
const FULL_SURVEY_EVERY = 4;
/** How soon a better way is tried again. Each failure doubles the wait. */
const FIRST_UPGRADE_MS = 5_000;
const LAST_UPGRADE_MS = 300_000;
/** How long an obstacle that probes cannot see bars its ways. Each time it is met again doubles that. */
const FIRST_BAR_MS = 30_000;
const LAST_BAR_MS = 1_800_000;
const FIRST_RETRY_MS = 500;
/** A bad verdict that nobody asked to have renewed for this long says little of now. */
const STALE_VERDICT_MS = 5_000;
const SIGHTINGS_TO_BELIEVE = 3;
const SIGHTINGS_WITHIN_MS = 120_000;
/** A network that refuses joins refuses all. So soon after one has passed, a failure is likelier an overload or an outage. */
const JOIN_VOUCHES_MS = 30_000;
const MAX_ENDPOINTS_PROBED = 4;

/**
 * - `late`: a probe is overdue, so other links should be tried.
 * - `denied`: the converter answers, but will not serve us from here.
 */
export type ReachState = 'unknown' | 'working' | 'late' | 'denied' | 'unreachable';

export interface ReachOwner {
  readonly client: ConvertClient;
  readonly endpoints: readonly Endpoint[];
  mayDial(endpoint: Endpoint): boolean;
  onReachChange(reach: Reach, wayChanged: boolean): void;
}

export class Reach {
  state: ReachState = 'unknown';
  /** When the converter stopped answering here, and when it last began to again. */
  lostAt = -Infinity;
  recoveredAt = -Infinity;
  heardAt = -Infinity;
  checkedAt = -Infinity;
  rttMs: number | undefined;
  refused = false;
  udpFailed = false;
  private way: Way | undefined;
  private endpoint: Endpoint | undefined;
  private found: readonly Obstacle[] = [];
  private readonly met = new Map<Obstacle, { until: number; holdMs: number }>();
  private survey: Survey | undefined;
  private epoch = -1;
  private failures = 0;
  private sightings = { count: 0, firstAt: -Infinity };
  private joinedAt = -Infinity;
  private retryAt = 0;
  private upgradeAt = 0;
  private upgradeMs = FIRST_UPGRADE_MS;

  constructor(
    private readonly context: Context,
    private readonly owner: ReachOwner,
    readonly link: Uplink,
  ) {}

  /** How to dial now. Undefined if the link has no permitted path to any of the converter's addresses. */
  get approach(): Approach | undefined {
    const { way, endpoint } = this;
    return (way && endpoint && this.approachBy(way, endpoint)) ?? this.approaches()[0];
  }

  get viable(): boolean {
    return this.state !== 'denied' && this.state !== 'unreachable' && this.approach !== undefined;
  }

  /** The converter has answered since the link last changed. */
  get answers(): boolean {
    return this.state === 'working' && this.epoch === this.link.epoch;
  }

  get surveying(): boolean {
    return this.survey !== undefined;
  }

  /** How long an answer may take before the link is doubted. */
  get patienceMs(): number {
    const roundTrips = this.way?.synData === false ? 2.5 : 1.5;
    return roundTrips * (this.rttMs ?? GUESSED_RTT_MS) + JITTER_MS;
  }

  get obstacles(): Obstacle[] {
    const now = this.context.stack.now();
    const met = [...this.met].filter(([, { until }]) => until > now).map(([obstacle]) => obstacle);
    return [...new Set([...met, ...this.found])];
  }

  get explanation(): string | undefined {
    const { obstacles } = this;
    if (obstacles.length === 0) return undefined;
    return describeObstacles(this.link.name, obstacles, this.viable ? this.approach?.way : undefined);
  }

  /** Whether connections have met something here that rules the way out. */
  bars(way: Way): boolean {
    for (const [obstacle, { until }] of this.met) {
      if (until > this.context.stack.now() && (OBSTACLES[obstacle].bars as readonly Way[]).includes(way)) return true;
    }
    return false;
  }

  /** Probes if it is time to. Nothing else makes time pass here, so an idle agent sends nothing. */
  refresh(): void {
    const now = this.context.stack.now();
    if (this.epoch !== this.link.epoch) this.forgetHealth();
    if (this.survey) return;
    if (this.state === 'denied' || this.state === 'unreachable') {
      if (now > this.retryAt + STALE_VERDICT_MS) this.state = 'unknown';
      if (now >= this.retryAt) this.check();
    } else if (this.state === 'unknown' || !this.link.healthy) this.check();
    else if (now >= this.upgradeAt && this.couldDoBetter()) this.check(true);
  }

  /** Something went unanswered. Probes, unless the converter has been heard here since then. */
  doubt(since: number): void {
    if (this.heardAt <= since && this.state !== 'unreachable') this.check();
  }

  check(everyWay = false): void {
    const { approach } = this;
    if (this.survey || !approach || this.link.role === 'unused' || this.owner.client.backOffMs > 0) return;
    const full = this.failures % FULL_SURVEY_EVERY === 0;
    this.checkedAt = this.context.stack.now();
    this.survey = new Survey(this.context, {
      link: this.link,
      client: this.owner.client,
      first: everyWay ? this.approaches() : [approach],
      rest: full && !everyWay ? this.approaches() : [],
      patienceMs: this.patienceMs,
      limitMs: Math.max(SURVEY_LIMIT_MS * (full && this.failures > 0 ? 3 : 1), 2 * this.patienceMs),
      onLate: () => {
        if (this.state === 'working' || this.state === 'unknown') this.setState('late');
      },
      onDone: (result) => this.adopt(result),
    });
  }

  /** The converter has answered a connection here. That took a round trip and the server's time, so it bounds ours. */
  heard(tookMs: number): void {
    this.rttMs = Math.min(this.rttMs ?? Infinity, tookMs);
    this.heardAt = this.context.stack.now();
    this.failures = 0;
    if (this.state !== 'working') this.setState('working');
  }

  /** A connection has met an obstacle on this link. */
  report(obstacle: Obstacle): void {
    const now = this.context.stack.now();
    const last = this.met.get(obstacle);
    const bars: readonly Way[] = OBSTACLES[obstacle].bars;
    const way = this.approach?.way;
    if (!way || (last && last.until > now) || (bars.length > 0 && !bars.includes(way))) return;
    const again = last && now < last.until + LAST_BAR_MS;
    const holdMs = again ? Math.min(2 * last.holdMs, LAST_BAR_MS) : FIRST_BAR_MS;
    this.met.set(obstacle, { until: now + holdMs, holdMs });
    this.upgradeAt = now + holdMs;
    this.sightings.firstAt = -Infinity;
    this.announce([obstacle]);
    if (bars.length === 0) return;
    this.stop();
    this.check(true);
    this.owner.onReachChange(this, true);
  }

  /** A connection may have met an obstacle. Losses and outages can look the same, so it takes a few in a row. */
  sight(obstacle: Obstacle): void {
    const now = this.context.stack.now();
    if (this.state !== 'working' || now > this.sightings.firstAt + SIGHTINGS_WITHIN_MS) {
      this.sightings = { count: 0, firstAt: now };
    }
    // With no UDP to turn to, native MPTCP without joins is still the best there is.
    const futile = this.udpFailed || this.link.udp.length === 0;
    if (obstacle === 'joinsRefused' && (futile || now < this.joinedAt + JOIN_VOUCHES_MS)) return;
    if (++this.sightings.count >= SIGHTINGS_TO_BELIEVE) this.report(obstacle);
  }

  /** A native subflow has joined, which no network that meddles with MPTCP would have let it. */
  noteJoin(): void {
    this.heardAt = this.joinedAt = this.context.stack.now();
    this.sightings.firstAt = -Infinity;
  }

  /** Keeps the way that worked on this network, but not the belief that it works now. */
  forgetHealth(): void {
    this.stop();
    this.epoch = this.link.epoch;
    this.state = 'unknown';
    this.rttMs = undefined;
    this.failures = 0;
  }

  stop(): void {
    this.survey?.cancel();
    this.survey = undefined;
    if (this.state === 'late') this.state = 'unknown';
  }

  private couldDoBetter(): boolean {
    const way = this.approach?.way;
    return way !== NATIVE && way !== this.approaches()[0]?.way;
  }

  /** Best first. */
  private approaches(): Approach[] {
    const all = this.owner.endpoints;
    // Each failure moves on through a long list, so that every address gets its turn.
    const start = Math.floor(this.failures / FULL_SURVEY_EVERY) * MAX_ENDPOINTS_PROBED;
    const endpoints = all.slice(0, MAX_ENDPOINTS_PROBED).map((_, index) => all[(start + index) % all.length]!);
    return WAYS.flatMap((way) => endpoints.flatMap((endpoint) => this.approachBy(way, endpoint) ?? []));
  }

  private approachBy(way: Way, endpoint: Endpoint): Approach | undefined {
    const { link } = this;
    if (this.bars(way)) return undefined;
    const path = link.pathTo(endpoint.address, way === UDP ? link.udp : link.native);
    return path && this.owner.mayDial(endpoint) ? { way, path, endpoint } : undefined;
  }

  private adopt({ best, obstacles, tried, refused }: SurveyResult): void {
    const now = this.context.stack.now();
    const formerWay = this.approach?.way;
    const known = this.obstacles;
    this.survey = undefined;
    this.refused = refused && !best;
    if (best) {
      ({ way: this.way, endpoint: this.endpoint } = best.approach);
      this.noteRoundTrip(best.rttMs);
      this.heardAt = now;
      if (tried.has(UDP) && this.way.rank >= UDP.rank) this.udpFailed = this.way !== UDP;
      if (this.udpFailed) this.met.delete('joinsRefused');
    }
    if (this.way === NATIVE && best) {
      this.upgradeMs = FIRST_UPGRADE_MS;
      this.found = [];
    } else if (tried.size > 1 || obstacles.length > 0) {
      if (best || obstacles.length > 0) this.found = obstacles;
      this.upgradeAt = now + this.upgradeMs;
      if (best) this.upgradeMs = Math.min(2 * this.upgradeMs, LAST_UPGRADE_MS);
    }
    // A connection that was answered meanwhile counts for more than a probe that was not.
    const state = best
      ? best.authorized
        ? 'working'
        : 'denied'
      : this.heardAt > this.checkedAt
        ? 'working'
        : 'unreachable';
    this.failures = state === 'working' ? 0 : this.failures + 1;
    this.retryAt = now + Math.min(FIRST_RETRY_MS * 2 ** (this.failures - 1), this.longestRetryMs());
    this.setState(state, this.approach?.way !== formerWay);
    this.announce(this.found.filter((obstacle) => !known.includes(obstacle)));
  }

  /** It falls at once and rises slowly, so that a probe that waited in a queue does not make the next doubt late. */
  private noteRoundTrip(sampleMs: number): void {
    const known = this.rttMs ?? Infinity;
    const synWasRepeated = sampleMs >= SYN_REPEAT_MS && known < SYN_REPEAT_MS / 2;
    if (!synWasRepeated) this.rttMs = Math.min(sampleMs, (sampleMs + 3 * known) / 4);
  }

  /** A dead link is probed often, since that costs nothing and its return matters. A dead converter is not. */
  private longestRetryMs(): number {
    const { healthy, metered } = this.link;
    if (healthy) return metered ? 120_000 : 10_000;
    return metered ? 10_000 : 1_000;
  }

  private setState(state: ReachState, wayChanged = false): void {
    if (state === 'unreachable' && this.state !== state) this.lostAt = this.context.stack.now();
    if (state === 'working' && this.lostAt > this.recoveredAt) this.recoveredAt = this.context.stack.now();
    this.state = state;
    this.owner.onReachChange(this, wayChanged);
  }

  private announce(obstacles: readonly Obstacle[]): void {
    for (const obstacle of obstacles) count(this.context, obstacleCounter(obstacle));
    const { explanation, link } = this;
    if (obstacles.length > 0 && explanation) this.context.events.add('warning', 'network', explanation, link.name);
  }
}
