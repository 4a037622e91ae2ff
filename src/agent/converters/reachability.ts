// What is known of one converter from one link on one network: whether it answers, and in which dial mode.
import type { ConvertClient } from '../../convert/client.ts';
import type { Endpoint } from '../../packet/address.ts';
import type { Path } from '../../tcp/link.ts';
import type { TunnelPath } from '../../transport/udp/api.ts';
import { type Context, count } from '../context.ts';
import { mayGoDirect } from '../privacy.ts';
import { ProbeRound, type ProbeResult } from './probe-round.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Approach, describeObstacles, NATIVE, type Obstacle, obstacleCounter, OBSTACLES } from './dial-modes.ts';
import { UDP, type DialMode, DIAL_MODES } from './dial-modes.ts';

const GUESSED_RTT_MS = 140;
const JITTER_MS = 40;
const SYN_REPEAT_MS = 1_000;
const ROUND_LIMIT_MS = SYN_REPEAT_MS + 200;
/** While nothing answers, only one probe round in this many tries every mode, and it waits longer. */
const FULL_ROUND_EVERY = 4;
/** How soon a better mode is tried again. Each failure doubles the wait. */
const FIRST_UPGRADE_MS = 5_000;
const LAST_UPGRADE_MS = 300_000;
/** How long an obstacle that probes cannot see bars its modes. Each time it is met again doubles that. */
const FIRST_BAR_MS = 30_000;
const LAST_BAR_MS = 1_800_000;
const FIRST_RETRY_MS = 500;
/** A failure whose retry is overdue by this much, because the agent was idle, is forgotten. */
const STALE_VERDICT_MS = 5_000;
const SUSPICIONS_TO_BELIEVE = 3;
const SUSPICIONS_WITHIN_MS = 120_000;
/** A middlebox refuses every join, so a failure this soon after a success is put down to overload or an outage. */
const RECENT_JOIN_MS = 30_000;
const MAX_ENDPOINTS_PROBED = 4;

/**
 * - `late`: a probe is overdue, so other links should be tried.
 * - `denied`: the converter answers, but will not serve us from here.
 */
export type ReachabilityState = 'unknown' | 'working' | 'late' | 'denied' | 'unreachable';

export interface ReachabilityOwner {
  readonly client: ConvertClient;
  readonly endpoints: readonly Endpoint[];
  mayDial(endpoint: Endpoint): boolean;
  nativePaths(link: Uplink): readonly Path[];
  tunnelPaths(link: Uplink): readonly TunnelPath[];
  onReachabilityChange(reachability: Reachability, modeChanged: boolean): void;
}

export class Reachability {
  state: ReachabilityState = 'unknown';
  /** When the converter stopped answering here, and when it last began to again. */
  lostAt = -Infinity;
  recoveredAt = -Infinity;
  heardAt = -Infinity;
  checkedAt = -Infinity;
  rttMs: number | undefined;
  refused = false;
  udpFailed = false;
  /** While `denied`: this link's address, as the converter sees it. */
  seenAs: string | undefined;
  private mode: DialMode | undefined;
  private endpoint: Endpoint | undefined;
  private found: readonly Obstacle[] = [];
  private readonly met = new Map<Obstacle, { until: number; holdMs: number }>();
  private round: ProbeRound | undefined;
  private epoch = -1;
  private failures = 0;
  private suspicions = { count: 0, firstAt: -Infinity };
  private joinedAt = -Infinity;
  private retryAt = 0;
  private upgradeAt = 0;
  private upgradeMs = FIRST_UPGRADE_MS;

  constructor(
    private readonly context: Context,
    private readonly owner: ReachabilityOwner,
    readonly link: Uplink,
  ) {}

  /** How to dial now. Undefined if the link has no permitted path to any of the converter's addresses. */
  get approach(): Approach | undefined {
    const { mode, endpoint } = this;
    return (mode && endpoint && this.approachBy(mode, endpoint)) ?? this.approaches()[0];
  }

  get viable(): boolean {
    return this.state !== 'denied' && this.state !== 'unreachable' && this.approach !== undefined;
  }

  /** The converter has answered since the link last changed. */
  get answers(): boolean {
    return this.state === 'working' && this.epoch === this.link.epoch;
  }

  get probing(): boolean {
    return this.round !== undefined;
  }

  /** How long an answer may take before the link is doubted. */
  get answerTimeoutMs(): number {
    const roundTrips = this.mode?.synData === false ? 2.5 : 1.5;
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
    return describeObstacles(this.link.name, obstacles, this.viable ? this.approach?.mode : undefined);
  }

  /** Whether connections have met something here that rules the mode out. */
  bars(mode: DialMode): boolean {
    for (const [obstacle, { until }] of this.met) {
      if (until > this.context.stack.now() && (OBSTACLES[obstacle].bars as readonly DialMode[]).includes(mode))
        return true;
    }
    return false;
  }

  /** Probes if that is due. No timer calls this, so an idle agent sends nothing. */
  refresh(): void {
    const now = this.context.stack.now();
    if (this.epoch !== this.link.epoch) this.forgetHealth();
    if (this.round) return;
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

  check(everyMode = false): void {
    const { approach } = this;
    if (this.round || !approach || this.link.role === 'unused' || this.owner.client.backOffMs > 0) return;
    const full = this.failures % FULL_ROUND_EVERY === 0;
    this.checkedAt = this.context.stack.now();
    this.round = new ProbeRound(this.context, {
      link: this.link,
      client: this.owner.client,
      first: everyMode ? this.approaches() : [approach],
      rest: full && !everyMode ? this.approaches() : [],
      answerTimeoutMs: this.answerTimeoutMs,
      limitMs: Math.max(ROUND_LIMIT_MS * (full && this.failures > 0 ? 3 : 1), 2 * this.answerTimeoutMs),
      onLate: () => {
        if (this.state === 'working' || this.state === 'unknown') this.setState('late');
      },
      onDone: (result) => this.adopt(result),
    });
  }

  /** The converter has answered a connection here. `tookMs` includes the server's time, so it bounds the RTT. */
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
    const bars: readonly DialMode[] = OBSTACLES[obstacle].bars;
    const mode = this.approach?.mode;
    if (!mode || (last && last.until > now) || (bars.length > 0 && !bars.includes(mode))) return;
    const again = last && now < last.until + LAST_BAR_MS;
    const holdMs = again ? Math.min(2 * last.holdMs, LAST_BAR_MS) : FIRST_BAR_MS;
    this.met.set(obstacle, { until: now + holdMs, holdMs });
    this.upgradeAt = now + holdMs;
    this.suspicions.firstAt = -Infinity;
    this.announce([obstacle]);
    if (bars.length === 0) return;
    this.stop();
    this.check(true);
    this.owner.onReachabilityChange(this, true);
  }

  /** A connection may have met an obstacle. Losses and outages can look the same, so it takes a few in a row. */
  suspect(obstacle: Obstacle): void {
    const now = this.context.stack.now();
    if (this.state !== 'working' || now > this.suspicions.firstAt + SUSPICIONS_WITHIN_MS) {
      this.suspicions = { count: 0, firstAt: now };
    }
    // With no UDP to turn to, native MPTCP without joins is still the best there is.
    const futile = this.udpFailed || this.owner.tunnelPaths(this.link).length === 0;
    if (obstacle === 'joinsRefused' && (futile || now < this.joinedAt + RECENT_JOIN_MS)) return;
    if (++this.suspicions.count >= SUSPICIONS_TO_BELIEVE) this.report(obstacle);
  }

  /** A native subflow has joined, which no network that meddles with MPTCP would have let it. */
  noteJoin(): void {
    this.heardAt = this.joinedAt = this.context.stack.now();
    this.suspicions.firstAt = -Infinity;
  }

  /** Keeps the mode that worked on this network, but not the belief that it works now. */
  forgetHealth(): void {
    this.stop();
    this.epoch = this.link.epoch;
    this.state = 'unknown';
    this.rttMs = undefined;
    this.failures = 0;
  }

  stop(): void {
    this.round?.cancel();
    this.round = undefined;
    if (this.state === 'late') this.state = 'unknown';
  }

  private couldDoBetter(): boolean {
    const mode = this.approach?.mode;
    return mode !== NATIVE && mode !== this.approaches()[0]?.mode;
  }

  /** Best first. */
  private approaches(): Approach[] {
    const all = this.owner.endpoints;
    // Each failure moves on through a long list, so that every address gets its turn.
    const start = Math.floor(this.failures / FULL_ROUND_EVERY) * MAX_ENDPOINTS_PROBED;
    const endpoints = all.slice(0, MAX_ENDPOINTS_PROBED).map((_, index) => all[(start + index) % all.length]!);
    return DIAL_MODES.flatMap((mode) => endpoints.flatMap((endpoint) => this.approachBy(mode, endpoint) ?? []));
  }

  private approachBy(mode: DialMode, endpoint: Endpoint): Approach | undefined {
    const { link, owner } = this;
    if (this.bars(mode)) return undefined;
    const path = link.pathTo(endpoint.address, mode === UDP ? owner.tunnelPaths(link) : owner.nativePaths(link));
    return path && owner.mayDial(endpoint) ? { mode, path, endpoint } : undefined;
  }

  private adopt({ best, obstacles, tried, refused }: ProbeResult): void {
    const now = this.context.stack.now();
    const formerMode = this.approach?.mode;
    const known = this.obstacles;
    this.round = undefined;
    this.refused = refused && !best;
    this.seenAs = best?.seenAs;
    if (best) {
      ({ mode: this.mode, endpoint: this.endpoint } = best.approach);
      this.noteRoundTrip(best.rttMs);
      this.heardAt = now;
      if (tried.has(UDP) && this.mode.rank >= UDP.rank) this.udpFailed = this.mode !== UDP;
      if (this.udpFailed) this.met.delete('joinsRefused');
    }
    if (this.mode === NATIVE && best) {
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
    this.setState(state, this.approach?.mode !== formerMode);
    this.announce(this.found.filter((obstacle) => !known.includes(obstacle)));
  }

  /** The estimate falls at once and rises slowly, so that one queued probe does not delay the next failure detection. */
  private noteRoundTrip(sampleMs: number): void {
    const known = this.rttMs ?? Infinity;
    const synWasRepeated = sampleMs >= SYN_REPEAT_MS && known < SYN_REPEAT_MS / 2;
    if (!synWasRepeated) this.rttMs = Math.min(sampleMs, (sampleMs + 3 * known) / 4);
  }

  /**
   * A dead link is probed often, since that costs nothing and its return matters. A dead converter is not, unless the
   * laptop is offline without it.
   */
  private longestRetryMs(): number {
    const { healthy, metered } = this.link;
    if (healthy && mayGoDirect(this.context)) return metered ? 120_000 : 10_000;
    return metered ? 10_000 : 1_000;
  }

  private setState(state: ReachabilityState, modeChanged = false): void {
    if (state === 'unreachable' && this.state !== state) this.lostAt = this.context.stack.now();
    if (state === 'working' && this.lostAt > this.recoveredAt) this.recoveredAt = this.context.stack.now();
    if (state === 'working' && this.state !== state) this.prepareSession();
    this.state = state;
    this.owner.onReachabilityChange(this, modeChanged);
  }

  /** A call, or a move from native MPTCP into UDP, then waits for no handshake. */
  private prepareSession(): void {
    const { link, owner, approach } = this;
    if (!approach || approach.mode === UDP) return;
    const { address, port } = approach.endpoint;
    const path = link.pathTo(address, owner.tunnelPaths(link));
    const dialled = path?.translate?.(address);
    if (dialled) path?.encryption?.prepare({ address: dialled, port });
  }

  private announce(obstacles: readonly Obstacle[]): void {
    for (const obstacle of obstacles) count(this.context, obstacleCounter(obstacle));
    const { explanation, link } = this;
    if (obstacles.length > 0 && explanation) this.context.events.add('warning', 'network', explanation, link.name);
  }
}
