// Plait's own private-use TLV. In an Info request it asks whether the converter is Plait's, which answers in kind.
// In any request it tells the converter, which schedules downloads, how the user wants them sent.
import type { Extensions } from './message.ts';

export const PREFERENCES_TYPE = 192;
export const AGENT_ID_LENGTH = 8;
const REDUNDANT = 1;

export interface Preferences {
  /** Random, and the same on all of one agent's connections, so that a change reaches those that are open. */
  readonly agent: Uint8Array;
  /** Counts changes, modulo 256, so that a delayed request cannot undo a later one. */
  readonly serial: number;
  readonly redundant: boolean;
}

export function encodePreferences({ agent, serial, redundant }: Preferences): Uint8Array {
  const value = new Uint8Array(2 + AGENT_ID_LENGTH);
  value[0] = redundant ? REDUNDANT : 0;
  value[1] = serial;
  value.set(agent, 2);
  return value;
}

/** Unknown flags and further bytes are left for later releases. */
export function decodePreferences(extensions: Extensions | undefined): Preferences | undefined {
  const value = extensions?.get(PREFERENCES_TYPE);
  if (!value || value.length < 2 + AGENT_ID_LENGTH) return undefined;
  return { redundant: (value[0]! & REDUNDANT) !== 0, serial: value[1]!, agent: value.subarray(2, 2 + AGENT_ID_LENGTH) };
}
