// The agent's only recurring work: counting data, enforcing caps, and renewing what is known of the links.
// It runs while there are connections, and not at all otherwise.
import { type Context, count } from '../context.ts';
import type { ConverterPool } from '../converters/converter-pool.ts';
import type { Links } from './links.ts';
import type { Portals } from '../dial/portal.ts';
import type { Uplink } from './uplink.ts';
import { type CapState, shareOf, type Usage } from './usage.ts';
import type { WeakLinks } from './weak-links.ts';

const BUSY_INTERVAL_MS = 200;
const QUIET_INTERVAL_MS = 1_000;
/** An active link is probed if it receives nothing in an interval in which another receives this much. */
const BUSY_LINK_BYTES = 500;
/** An active link may rightly be idle, so it is probed for that no more often than this. */
const IDLE_PROBE_MS = 2_000;
const IDLE_PROBE_METERED_MS = 60_000;
/** The calendar running this far ahead of the monotonic clock means that the laptop slept. */
const SLEEP_GAP_MS = 5_000;

export interface MonitorParts {
  readonly links: Links;
  readonly converters: ConverterPool;
  readonly portals: Portals;
  readonly usage: Usage;
  readonly weakLinks: WeakLinks;
  readonly onWake: () => void;
  /** Called at each sample in which bytes have moved. */
  readonly onTraffic: () => void;
}

export class Monitor {
  private holds = 0;
  private cancelTick: (() => void) | undefined;
  private sampledAt = -Infinity;
  private clockOffset: number;
  private closed = false;
  private readonly lastBytesIn = new WeakMap<Uplink, number>();
  private readonly warned = new WeakSet<Uplink>();

  constructor(
    private readonly context: Context,
    private readonly parts: MonitorParts,
  ) {
    this.clockOffset = context.date() - context.stack.now();
  }

  /** Keeps the monitor running until the result is called. */
  hold(): () => void {
    this.holds++;
    this.catchUp();
    if (!this.cancelTick) this.scheduleTick(BUSY_INTERVAL_MS);
    return () => {
      this.holds--;
    };
  }

  /** Samples at once if the monitor is idle. Call it before acting on the links' state, or showing it. */
  catchUp(): void {
    this.noticeSleep();
    if (!this.cancelTick && this.context.stack.now() - this.sampledAt >= BUSY_INTERVAL_MS) this.sample();
  }

  /** Books each link's bytes, and takes links out of use or back by their caps. Says whether any byte moved. */
  enforceCaps(): boolean {
    const { links, usage } = this.parts;
    let moved = false;
    let changed = false;
    for (const link of links.all) {
      moved = usage.record(link) > 0 || moved;
      changed = this.applyCap(link, usage.nearestCap(link)) || changed;
    }
    if (changed) void Promise.all([links.update(), usage.flush()]);
    return moved;
  }

  /** The system has reported the wake, so the gap between the clocks must not report it again. */
  forgetSleep(): void {
    this.clockOffset = this.context.date() - this.context.stack.now();
  }

  close(): void {
    this.closed = true;
    this.cancelTick?.();
  }

  private scheduleTick(delayMs: number): void {
    if (this.closed) return;
    this.cancelTick = this.context.stack.schedule(delayMs, () => {
      this.noticeSleep();
      const moved = this.sample();
      this.cancelTick = undefined;
      if (this.holds > 0) this.scheduleTick(moved ? BUSY_INTERVAL_MS : QUIET_INTERVAL_MS);
    });
  }

  private sample(): boolean {
    if (this.closed) return false;
    this.sampledAt = this.context.stack.now();
    const moved = this.enforceCaps();
    this.parts.links.followFirewall(this.parts.converters.all.flatMap(({ endpoints }) => endpoints));
    if (moved) this.parts.onTraffic();
    this.parts.converters.refresh();
    this.parts.portals.refresh();
    this.probeQuietLinks();
    this.parts.weakLinks.sample();
    return moved;
  }

  /** In a download only the converter sees a link die. Here it shows as silence while another link receives. */
  private probeQuietLinks(): void {
    const { links, converters } = this.parts;
    const received = links.usable.map((link) => link.bytesIn - (this.lastBytesIn.get(link) ?? link.bytesIn));
    for (const link of links.usable) this.lastBytesIn.set(link, link.bytesIn);
    const converter = converters.active;
    if (!converter?.openConnections || !received.some((bytes) => bytes >= BUSY_LINK_BYTES)) return;
    converter.reachabilities.forEach((reachability, index) => {
      const { role, metered } = reachability.link;
      if (role !== 'active' || received[index] !== 0) return;
      reachability.doubt(this.sampledAt - (metered ? IDLE_PROBE_METERED_MS : IDLE_PROBE_MS));
    });
  }

  private applyCap(link: Uplink, state: CapState | undefined): boolean {
    const { events } = this.context;
    const share = state ? shareOf(state) : 0;
    const capped = share === 1 ? state!.period : undefined;
    if (!state || share * 100 < link.settings.caps!.warnPercent) this.warned.delete(link);
    else if (!this.warned.has(link)) {
      this.warned.add(link);
      if (!capped) events.add('warning', 'cap', describeCap(link, state), link.name);
    }
    if (capped === link.capped) return false;
    this.parts.links.setCapped(link, capped);
    if (capped) count(this.context, 'capsReached');
    const text = capped ? describeCap(link, state!) : `${link.name} is within its caps again.`;
    events.add(capped ? 'warning' : 'info', 'cap', text, link.name);
    return true;
  }

  private noticeSleep(): void {
    const former = this.clockOffset;
    this.forgetSleep();
    if (this.clockOffset - former > SLEEP_GAP_MS) this.parts.onWake();
  }
}

export function describeCap({ name }: Uplink, state: CapState): string {
  const share = shareOf(state);
  if (share === 1) return `${name} has used up its ${state.period} cap, and carries nothing more.`;
  return `${name} has used ${Math.floor(share * 100)}% of its ${state.period} cap.`;
}
