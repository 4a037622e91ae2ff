// Puts the Node.js that runs this script into a Linux package. Debian 12 and Ubuntu 24.04 have only Node.js 18.
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { copyParts, loadedLibraries, nodeParts } from '../dist/host/linux/package-tree.js';

/** The libraries that the packages depend on. */
const EVERYWHERE = /^(ld-|lib(c|m|dl|rt|pthread|gcc_s|stdc\+\+|atomic)\.so)/;

export function bundleNode(root) {
  const parts = nodeParts();
  const brought = parts.map(({ source }) => source);
  const lacking = loadedLibraries().find((path) => !brought.includes(path) && !EVERYWHERE.test(basename(path)));
  if (lacking) throw new Error(`This Node.js needs ${lacking}. Build the package with one from nodejs.org.`);
  const prefix = dirname(dirname(process.execPath));
  const licence = ['LICENSE', 'share/doc/nodejs/LICENSE'].map((name) => join(prefix, name)).find(existsSync);
  copyParts([...parts, ...(licence ? [{ source: licence, target: 'LICENSE.node' }] : [])], root);
  if (!licence) console.error('This Node.js came without its licence, so do not distribute the package.');
}

/** electron-builder's hook. */
export async function afterPack({ electronPlatformName, arch, appOutDir }) {
  if (electronPlatformName !== 'linux') return;
  const { Arch } = await import('electron-builder');
  if (Arch[arch] !== process.arch) throw new Error(`Build the ${Arch[arch]} package on a machine of that kind.`);
  bundleNode(join(appOutDir, 'resources/app.asar.unpacked'));
}
