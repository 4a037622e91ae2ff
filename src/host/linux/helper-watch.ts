// The helper may start after the agent: at boot, or when the user runs `plait setup`.
import { type FSWatcher, watch } from 'node:fs';
import { basename, dirname } from 'node:path';
import { helperSocketPath } from './helper-channel.ts';

function watchEntry(path: string, onChange: () => void): FSWatcher | undefined {
  try {
    const watcher = watch(dirname(path), { persistent: false }, (_, name) => name === basename(path) && onChange());
    return watcher.on('error', () => {});
  } catch {
    return undefined;
  }
}

/** Tells of every change to the helper's socket, or to its directory, which comes and goes too. The result stops that. */
export function watchHelper(onChange: () => void): () => void {
  const socket = helperSocketPath();
  let inner = watchEntry(socket, onChange);
  const outer = watchEntry(dirname(socket), () => {
    inner?.close();
    inner = watchEntry(socket, onChange);
    onChange();
  });
  return () => [inner, outer].forEach((watcher) => watcher?.close());
}
