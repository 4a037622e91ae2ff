// Compiles src/ and bundles the desktop app into dist/.
import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { runTool } from './tools.mjs';

rmSync('dist', { recursive: true, force: true });
runTool('typescript', 'tsc', ['--noCheck']);
chmodSync('dist/cli/main.js', 0o755);
const { manualPage } = await import('../dist/cli/manual.js');
const { createProgram } = await import('../dist/cli/program.js');
writeFileSync('dist/plait.1', manualPage(createProgram()));
await import('./build-desktop.mjs');
