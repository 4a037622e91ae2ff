// Which paths carry a datagram. Both ends run the same rules on the agent's plan and their own measurements.
import type { DatagramPath } from './path.ts';
import { type Plan, STREAM_PATH } from './wire.ts';

/** Beyond these a path is weak. Bulk flows cause delay themselves, and loss at a policer. */
const WEAK = { loss: 0.04, bulkLoss: 0.2, rttMs: 400 };
/**
 * A spread flow waits for its slowest path, and suffers the losses of all. Its sender's window is about twice what the
 * fastest path needs, which covers a round trip this much longer on the way out alone.
 */
const SPREAD = { rttFactor: 2.5, rttSlackMs: 10, extraLoss: 0.02 };
const LOAD_SLACK_MS = 5;

export interface Schedule {
  /** A flow at a call's rate goes on the first, and is copied to the others. */
  readonly sparse: readonly DatagramPath[];
  /** A bulk flow is spread over these, or in `redundant` mode copied to each. */
  readonly bulk: readonly DatagramPath[];
}

export function schedule(now: number, plan: Plan, paths: ReadonlyMap<number, DatagramPath>): Schedule {
  const planned = plan.paths.flatMap(({ id, role }) => {
    const path = paths.get(id);
    return path ? [{ path, role, live: role !== 'suspect' && !path.isSilent(now) }] : [];
  });
  const stream = paths.get(STREAM_PATH);
  if (stream && !planned.some(({ path, role }) => role !== 'suspect' && path.works(now))) {
    return { sparse: [stream], bulk: [stream] };
  }
  const select = (test: (entry: (typeof planned)[number]) => boolean): DatagramPath[] =>
    planned.filter(test).map(({ path }) => path);
  const active = select(({ live, role }) => live && role === 'active');
  const reserve = select(({ live, role }) => live && role === 'backup');
  const doubtful = select(({ live, path }) => !live && !path.isDead(now));
  if (active.length === 0) active.push(...reserve.splice(0, 1));
  if (active.length === 0) {
    const any = doubtful.length > 0 ? doubtful : select(() => true);
    return { sparse: any.slice(0, 2), bulk: any.slice(0, 1) };
  }

  const sound = active.filter((path) => !isWeak(path, now));
  const relief = sound.length === 0 ? reserve.slice(0, 1) : [];
  const fading = select(({ live, role, path }) => !live && role !== 'backup' && !path.isDead(now));
  if (plan.mode === 'redundant') return { sparse: [...active, ...relief, ...fading], bulk: [...active, ...relief] };
  const ranked = active.length > 2 ? [...byRtt(sound), ...active.filter((path) => !sound.includes(path))] : active;
  const strong = [...sound, ...relief.filter((path) => !isWeak(path, now))];
  return {
    sparse: [...ranked.slice(0, relief.length > 0 ? 1 : 2), ...relief, ...fading].slice(0, 2),
    bulk: alike(strong.length > 0 ? strong : active, now),
  };
}

export function isWeak({ meter }: DatagramPath, now: number): boolean {
  if (meter.carriesBulk(now)) return meter.loss(now) > WEAK.bulkLoss;
  return meter.loss(now) > WEAK.loss || meter.rtt > WEAK.rttMs;
}

function byRtt(paths: readonly DatagramPath[]): DatagramPath[] {
  return paths.toSorted((a, b) => a.meter.minRtt - b.meter.minRtt);
}

/** The quickest path, and those with which it carries a flow faster than alone. */
function alike(paths: readonly DatagramPath[], now: number): DatagramPath[] {
  const [best, ...others] = byRtt(paths.filter(({ meter }) => meter.measured));
  if (!best) return paths.slice(0, 1);
  const longestRtt = SPREAD.rttFactor * best.meter.minRtt + SPREAD.rttSlackMs;
  const mostLoss = best.meter.loss(now) + SPREAD.extraLoss;
  return [best, ...others.filter(({ meter }) => meter.minRtt <= longestRtt && meter.loss(now) <= mostLoss)];
}

/** The path that is least full, or undefined if each would have a queue of more than `queueMs`. */
export function leastLoaded(paths: readonly DatagramPath[], queueMs: number): DatagramPath | undefined {
  let best: DatagramPath | undefined;
  let least = Infinity;
  for (const path of paths) {
    const { inFlight, capacity, minRtt } = path.meter;
    const load = inFlight / (capacity * (minRtt + LOAD_SLACK_MS));
    if (load >= least || inFlight > capacity * (minRtt + queueMs)) continue;
    best = path;
    least = load;
  }
  return best;
}
