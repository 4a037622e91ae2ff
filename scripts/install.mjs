// Installs the dependencies on a fresh clone, so that `npm start`, `npm test` and packing need no step before them.
import { existsSync } from 'node:fs';
import { runNode } from './tools.mjs';

if (!existsSync('node_modules/typescript')) {
  console.log('Installing dependencies...');
  // `npm install --global git+URL` hands its own settings down to here.
  const here = ['--global=false', '--prefix=.'];
  // Electron's installer asks for a later Node.js than Plait does, which npm would warn of at length.
  const quietly = ['--loglevel=error', '--no-audit', '--no-fund', '--no-update-notifier', '--prefer-offline'];
  runNode([process.env.npm_execpath, 'ci', '--include=dev', '--ignore-scripts', ...here, ...quietly]);
}
