// The files that this installation of Plait runs from, and how to copy them to somewhere that root owns.
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, isAbsolute, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const PACKAGE_ROOT = fileURLToPath(new URL('../../..', import.meta.url)).replace(/\/$/, '');
/** Where a copy or a package has its own Node.js. */
export const OWN_NODE = 'bin/node';

/** Nothing reads these at run time. */
const UNNEEDED = /\.(d\.[cm]?ts|map|cc|hh|inc|S)$/;

/** A file or a folder, less any `node_modules` in it. */
export interface Part {
  readonly source: string;
  /** Its place in a copy. */
  readonly target: string;
}

interface Manifest {
  readonly dependencies?: Record<string, string>;
  readonly optionalDependencies?: Record<string, string>;
  readonly peerDependencies?: Record<string, string>;
  readonly peerDependenciesMeta?: Record<string, { readonly optional?: boolean }>;
}

/** Whatever the umask and the source's modes, all can read the copy and only its owner can change it. */
export function makeDirectory(path: string): void {
  if (existsSync(path)) return;
  makeDirectory(dirname(path));
  mkdirSync(path, { mode: 0o755 });
  chmodSync(path, 0o755);
}

/** Each file that a copy holds, with its place there. */
function* filesOf(from: string, to: string): Iterable<[from: string, to: string]> {
  if (!statSync(from).isDirectory()) return yield [from, to];
  const names = readdirSync(from).filter((name) => name !== 'node_modules' && !UNNEEDED.test(name));
  for (const name of names) yield* filesOf(join(from, name), join(to, name));
}

export function copyTree(from: string, to: string): void {
  for (const [source, target] of filesOf(from, to)) {
    makeDirectory(dirname(target));
    // Newer releases of `copyFileSync` give the copy to the source's owner.
    writeFileSync(target, readFileSync(source), { flag: 'wx', mode: 0o600 });
    chmodSync(target, statSync(source).mode & 0o100 ? 0o755 : 0o644);
  }
}

function locate(name: string, from: string): string | undefined {
  const candidate = join(from, 'node_modules', name);
  if (existsSync(join(candidate, 'package.json'))) return realpathSync(candidate);
  return dirname(from) === from ? undefined : locate(name, dirname(from));
}

function dependenciesOf(manifest: Manifest): string[] {
  const peers = Object.keys(manifest.peerDependencies ?? {}).filter(
    (name) => !manifest.peerDependenciesMeta?.[name]?.optional,
  );
  return [...Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies }), ...peers];
}

/** `visible` holds, from the top down, the source of each package that a `node_modules` above the copy has. */
function* dependencyParts(from: string, to: string, visible: readonly Map<string, string>[]): Iterable<Part> {
  const manifest = JSON.parse(readFileSync(join(from, 'package.json'), 'utf8')) as Manifest;
  const nested = new Map<string, string>();
  const added: (Part & { visible: readonly Map<string, string>[] })[] = [];
  for (const name of dependenciesOf(manifest)) {
    const source = locate(name, from);
    if (!source && manifest.optionalDependencies?.[name]) continue;
    if (!source) throw new Error(`The package ${name} is not installed. Install Plait again.`);
    const nearest = visible.findLast((level) => level.has(name))?.get(name);
    if (nearest === source) continue;
    const hoist = nearest === undefined;
    (hoist ? visible[0]! : nested).set(name, source);
    const target = join(hoist ? '' : to, 'node_modules', name);
    added.push({ source, target, visible: hoist ? [visible[0]!] : [...visible, nested] });
  }
  for (const { source, target, visible: above } of added) {
    yield { source, target };
    yield* dependencyParts(source, target, above);
  }
}

/** Plait's own files, and the packages that it needs at run time. */
export function packageParts(): Part[] {
  const own = ['package.json', 'dist', 'packaging', 'schemas']
    .map((target) => ({ source: join(PACKAGE_ROOT, target), target }))
    .filter(({ source }) => existsSync(source));
  return [...own, ...dependencyParts(PACKAGE_ROOT, '', [new Map()])];
}

/** The shared libraries that this process has loaded, by the paths that the loader used. */
export function loadedLibraries(): string[] {
  const { sharedObjects } = process.report.getReport() as { sharedObjects: string[] };
  return sharedObjects.filter((path) => isAbsolute(path) && !path.endsWith('.node'));
}

/**
 * The running Node.js, with the libraries that it finds beside itself, as conda's does. It goes into `bin`, because
 * SELinux lets systemd run what is in a folder of that name under /usr or /opt, and not what is loose in `lib`.
 */
export function nodeParts(): Part[] {
  const beside = loadedLibraries().filter((path) => path.startsWith(`${dirname(process.execPath)}/../lib/`));
  return [
    { source: process.execPath, target: OWN_NODE },
    ...beside.map((source) => ({ source, target: join('lib', basename(source)) })),
  ];
}

export function copyParts(parts: readonly Part[], to: string): void {
  for (const { source, target } of parts) copyTree(source, join(to, target));
}

/** Whether `copyParts` would change no file in `to`. */
export function isCopied(parts: readonly Part[], to: string): boolean {
  return parts
    .flatMap(({ source, target }) => [...filesOf(source, join(to, target))])
    .every(([source, target]) => existsSync(target) && readFileSync(source).equals(readFileSync(target)));
}
