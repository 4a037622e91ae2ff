// A subflow as the sending side sees it.
import type { LivenessStatus, RttStatus, SendStatus } from '../../tcp/status.ts';

/** Data goes only to the subflows of the lowest rank that any has. */
export const Rank = {
  regular: 0,
  backup: 1,
  /** Its link, or another connection to the same peer, has gone silent. */
  suspect: 2,
  /** The peer has removed its address. */
  withdrawn: 3,
  unusable: Infinity,
} as const;

/** Subflow bytes `start` to `end` are the stream's from `data` on. `data` is negative for the control stream's. */
export interface Mapping {
  readonly start: number;
  readonly end: number;
  readonly data: number;
}

/** What a subflow has sent, and has not yet had acknowledged at its own level. */
export interface MappingsInFlight {
  /** In the subflow's order. There is one for each burst. */
  readonly list: readonly Mapping[];
  /** The highest offset in the stream that the subflow has ever sent. */
  readonly highestData: number;
  /** The mapping in which the subflow's byte at `offset` lies. */
  at(offset: number): Mapping;
  /** Whether the stream's byte at `data` is among them. */
  carries(data: number): boolean;
}

export interface SendingSubflow {
  readonly rank: number;
  readonly synchronized: boolean;
  readonly working: boolean;
  readonly rtt: RttStatus;
  readonly sending: SendStatus;
  readonly liveness: LivenessStatus;
  readonly inFlight: MappingsInFlight;
  /** The size of the MTU probe that `allowance` asks for, or zero. */
  readonly mtuProbeDue: number;
  /** How many bytes it can send now, in one burst. If only its pacer objects, the scheduler runs again in time. */
  allowance(): number;
  /** Sends the stream's bytes from `data` on, as one mapping. */
  sendData(data: number, length: number): void;
  sendDataFin(data: number): void;
}

/** The subflows that may carry data now: the working ones of the best rank. */
export function eligible<Ranked extends { readonly rank: number }>(subflows: readonly Ranked[]): readonly Ranked[] {
  let best: number = Rank.unusable;
  let count = 0;
  for (const { rank } of subflows) {
    if (rank < best) count = 0;
    best = Math.min(best, rank);
    if (rank === best) count++;
  }
  if (best === Rank.unusable) return [];
  return count === subflows.length ? subflows : subflows.filter(({ rank }) => rank === best);
}
