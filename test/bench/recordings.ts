// Recorded links, from a folder of files in Mahimahi's format: each line is the millisecond at which a packet may cross.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { CHANCE_BYTES } from '../../src/transport/replay.ts';
import { megabits } from './statistics.ts';

export interface Recording {
  readonly name: string;
  readonly path: string;
  readonly chances: readonly number[];
  /** The mean, in Mbit/s. */
  readonly rate: number;
}

/** Recordings hold no delay or queue, so every replay takes these. */
export const RECORDED_WIFI = { rttMs: 25, queueMs: 150 };
export const RECORDED_CELL = { rttMs: 50, queueMs: 600 };

export function readRecording(path: string, name = path): Recording {
  const bytes = readFileSync(path);
  const chances = (path.endsWith('.gz') ? gunzipSync(bytes) : bytes).toString().trim().split(/\s+/).map(Number);
  const bad = chances.findIndex((ms, index) => !(Number.isFinite(ms) && ms >= (chances[index - 1] ?? 0)));
  if (bad >= 0) throw new Error(`${path}, line ${bad + 1}: expected a millisecond no earlier than the one before.`);
  if (chances.length < 2) throw new Error(`${path} is too short to replay.`);
  return { name, path, chances, rate: megabits(chances.length * CHANCE_BYTES, chances.at(-1)! + 1) };
}

/**
 * Every recording of the folder in one pair or more, WiFi first. One with "wifi" in its name goes with the one that has
 * "cell" in that place. The others are paired in order of name, the first half with the second.
 */
export function recordedPairs(folder: string): [Recording, Recording][] {
  const files = readdirSync(folder)
    .filter((file) => /\.(gz|up|down|trace)$/.test(file))
    .sort();
  if (files.length === 0) throw new Error(`${folder} holds no recording: a file named *.gz, *.up, *.down or *.trace.`);
  const twins = files
    .map((file) => [file, file.replace('wifi', 'cell')])
    .filter(([wifi, cell]) => wifi !== cell && files.includes(cell!));
  const rest = files.filter((file) => !twins.flat().includes(file));
  const half = Math.floor(rest.length / 2);
  const others = rest.slice(half).map((file, index) => [file, rest[index % Math.max(1, half)]]);
  const read = (file: string): Recording => readRecording(join(folder, file), file.replace(/\.gz$/, ''));
  return [...twins, ...others].map(([wifi, cell]) => [read(wifi!), read(cell!)]);
}

/** The Mbit/s of whole packets that a recording offers in its first `ms`. */
export function capacity({ chances }: Recording, ms: number): number {
  const period = chances.at(-1)! + 1;
  const count = Math.floor(ms / period) * chances.length + chances.filter((at) => at < ms % period).length;
  return megabits(count * CHANCE_BYTES, ms);
}
