import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import envPaths from 'env-paths';

/** A directory that `fill` fills once, and that later runs find. An interrupted one is begun again. */
export function cached(name: string, fill: (directory: string) => void): string {
  const directory = join(process.env.PLAIT_SYSTEM_CACHE ?? envPaths('plait-system-test', { suffix: '' }).cache, name);
  if (existsSync(directory)) return directory;
  const partial = `${directory}.partial`;
  rmSync(partial, { recursive: true, force: true });
  mkdirSync(partial, { recursive: true });
  fill(partial);
  renameSync(partial, directory);
  return directory;
}
