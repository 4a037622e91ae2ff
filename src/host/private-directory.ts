import { mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { codeOf } from './text.ts';

const MODE = 0o700;

/** With its parents, and for this user alone. */
export function makePrivateDirectory(path: string): void {
  try {
    mkdirSync(path, { recursive: true, mode: MODE });
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' || dirname(path) === path) throw error;
    // A recursive `mkdir` reports a full or read-only disk as ENOENT. One step at a time shows the true error.
    makePrivateDirectory(dirname(path));
    mkdirSync(path, MODE);
  }
}
