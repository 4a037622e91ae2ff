// What every part of the agent is given.
import type { SettingOrigin, Settings } from '../config/settings.ts';
import { ALGORITHMS } from '../congestion/algorithms.ts';
import type { Log } from '../host/log.ts';
import type { ConnectionOptions } from '../mptcp/options.ts';
import type { Stack } from '../stack/api.ts';
import type { AgentNetwork } from './api.ts';
import type { Events } from './events.ts';

/** Just under the five minutes after which many NATs forget an idle connection. */
const KEEP_ALIVE_MS = 280_000;

export type Clock = Pick<Stack, 'now' | 'schedule'>;

export interface Context {
  readonly stack: Stack;
  readonly network: AgentNetwork;
  readonly log: Log;
  readonly events: Events;
  readonly counters: Record<string, number>;
  /** As they are now. */
  settings(): Settings;
  /** Where those that are not at their default come from. */
  origins(): readonly SettingOrigin[];
  /** Milliseconds since 1970. Unlike the stack's clock, it runs on during sleep. */
  date(): number;
  fillRandom(bytes: Uint8Array): void;
}

/** Uniform in [0, 1). */
export function randomFraction(context: Pick<Context, 'fillRandom'>): number {
  const bytes = Buffer.alloc(4);
  context.fillRandom(bytes);
  return bytes.readUInt32BE() / 2 ** 32;
}

export function count({ counters }: Context, name: string): void {
  counters[name] = (counters[name] ?? 0) + 1;
}

/** For every connection that the agent opens on the stack. */
export function connectionOptions(context: Context): ConnectionOptions {
  const { congestion, checksums, offlineSeconds } = context.settings();
  return {
    congestion: ALGORITHMS[congestion],
    checksums,
    orphanTimeoutMs: offlineSeconds * 1000,
    keepAliveMs: KEEP_ALIVE_MS,
    redundant: () => context.settings().mode === 'redundant',
  };
}
