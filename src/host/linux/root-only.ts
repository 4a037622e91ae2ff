// Whether anyone but root could change the files that the helper runs as root.
import { existsSync, lstatSync, readdirSync, readlinkSync, realpathSync, type Stats } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { loadedLibraries, PACKAGE_ROOT, packageParts } from './package-tree.ts';

const WRITABLE_BY_OTHERS = 0o022;
const STICKY = 0o1000;

export interface Changeable {
  readonly problem: string;
  /** A command that mends it. */
  readonly remedy: string;
}

/** `unsafe` are the bits of its mode that would let others change it. */
function* inspect(path: string, unsafe: (entry: Stats) => number): Iterable<Changeable> {
  const entry = lstatSync(path);
  if (entry.uid !== 0) yield { problem: `${path} belongs to user ${entry.uid}`, remedy: `chown -h root ${path}` };
  if (entry.mode & unsafe(entry)) yield { problem: `others can write to ${path}`, remedy: `chmod go-w ${path}` };
}

/** Who could make `path` lead elsewhere. Others may add to a sticky folder such as /tmp, but not replace root's files. */
function* onTheWayTo(path: string): Iterable<Changeable> {
  if (path !== '/') yield* onTheWayTo(dirname(path));
  yield* inspect(path, (entry) => (entry.isDirectory() && !(entry.mode & STICKY) ? WRITABLE_BY_OTHERS : 0));
  if (lstatSync(path).isSymbolicLink()) yield* onTheWayTo(resolve(realpathSync(dirname(path)), readlinkSync(path)));
}

/** Who could change what is at or below a real path. The packages in a `node_modules` are left to be named singly. */
function* within(path: string, seen: Set<string>): Iterable<Changeable> {
  if (seen.has(path)) return;
  seen.add(path);
  yield* inspect(path, () => WRITABLE_BY_OTHERS);
  if (path.endsWith('/node_modules') || !lstatSync(path).isDirectory()) return;
  for (const entry of readdirSync(path, { withFileTypes: true })) {
    yield* (entry.isSymbolicLink() ? following : within)(join(path, entry.name), seen);
  }
}

function* following(path: string, seen: Set<string>): Iterable<Changeable> {
  yield* onTheWayTo(path);
  yield* within(realpathSync(path), seen);
}

/** The first way in which someone but root could change or replace what is at or below these paths. */
export function findChangeable(paths: readonly string[]): Changeable | undefined {
  const seen = new Set<string>();
  for (const path of paths) for (const found of following(path, seen)) return found;
  return undefined;
}

/** Every `node_modules` in which Node.js would look for a package that Plait's own lacks. */
function packageFolders(from: string): string[] {
  return [join(from, 'node_modules'), ...(from === '/' ? [] : packageFolders(dirname(from)))];
}

/** All that this process runs, or may come to load. */
function ownFiles(): string[] {
  const packages = [...packageParts().map(({ source }) => source), ...packageFolders(PACKAGE_ROOT).filter(existsSync)];
  return [...packages, process.execPath, ...loadedLibraries()];
}

export function requireRootOnly(): void {
  const found = findChangeable(ownFiles());
  if (!found) return;
  throw new Error(
    `The helper will not run as root from files that others can change: ${found.problem}.\n` +
      `Install a copy that only root can change with "sudo plait setup". If this is that copy, run: sudo ${found.remedy}`,
  );
}
