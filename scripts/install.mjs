// Installs the dependencies on a fresh clone, so that `npm start`, `npm test` and packing need no step before them.
// Without --all it leaves out the tools for testing and packaging, which are four fifths of the packages.
import { copyFileSync, existsSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { runNode } from './tools.mjs';

/** The development dependencies that building and running take. */
const TO_RUN = [
  '@fontsource-variable/inter',
  '@types/node',
  'electron',
  'esbuild',
  'lucide',
  'preact',
  'typescript',
  'uplot',
];

if (process.argv.includes('--all')) {
  if (!existsSync('node_modules/vitest')) installAll();
} else if (!existsSync('node_modules/typescript')) {
  installToRun();
}

function installAll() {
  console.log('Installing dependencies...');
  npmCi('.');
}

/** npm installs only whole manifests, so it is given a shorter one. The lock file still fixes every version. */
function installToRun() {
  console.log('Installing what Plait needs to run. "npm ci" adds the tools for working on it.');
  const { name, version, dependencies, devDependencies: all } = JSON.parse(readFileSync('package.json', 'utf8'));
  const devDependencies = Object.fromEntries(TO_RUN.map((tool) => [tool, all[tool]]));
  const folder = mkdtempSync('.install-');
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ name, version, dependencies, devDependencies }));
  copyFileSync('package-lock.json', join(folder, 'package-lock.json'));
  npmCi(folder);
  rmSync('node_modules', { recursive: true, force: true });
  renameSync(join(folder, 'node_modules'), 'node_modules');
  rmSync(folder, { recursive: true });
}

function npmCi(folder) {
  // `npm install --global git+URL` and `npm pack --dry-run` hand their own settings down to here.
  const here = ['--global=false', '--dry-run=false', `--prefix=${folder}`];
  // Electron's installer asks for a later Node.js than Plait does, which npm would warn of at length.
  const quietly = ['--loglevel=error', '--no-audit', '--no-fund', '--no-update-notifier', '--prefer-offline'];
  runNode([process.env.npm_execpath, 'ci', '--include=dev', '--ignore-scripts', ...here, ...quietly]);
}
