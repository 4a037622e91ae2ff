// How the user can run this Plait from a terminal. After `npm start` in a checkout there is no `plait` to type.
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Undefined if `plait` is installed. */
export function commandLine(): string | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  if (folders.some((folder) => existsSync(join(folder, 'plait')))) return undefined;
  const main = fileURLToPath(new URL('../cli/main.js', import.meta.url));
  if (process.platform === 'win32') return `node "${main}"`;
  return `node ${/^[\w@./-]+$/.test(main) ? main : `'${main.replaceAll("'", "'\\''")}'`}`;
}
