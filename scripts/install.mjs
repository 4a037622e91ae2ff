// Installs the dependencies on a fresh clone, so that `npm start`, `npm test` and packing need no step before them.
import { existsSync } from 'node:fs';
import { runNode } from './tools.mjs';

if (!existsSync('node_modules/typescript')) {
  console.log('Installing dependencies...');
  // `npm install --global git+URL` hands its own settings down to here.
  runNode([process.env.npm_execpath, 'ci', '--include=dev', '--ignore-scripts', '--global=false', '--prefix=.']);
}
