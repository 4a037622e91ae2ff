// What `npm start` does when Electron fails, with a script in the binary's place.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { needs } from '../support/needs.ts';
import { scratchDirectory } from '../support/scratch.ts';
import { WAIT_LIMIT } from './support/browser.ts';
import { useFreePort } from './support/traffic.ts';

needs('linux');

function startWith(script: string, mode = 0o755) {
  const home = scratchDirectory();
  useFreePort(home);
  mkdirSync(join(home, 'node_modules/electron/dist'), { recursive: true });
  writeFileSync(join(home, 'node_modules/electron/path.txt'), 'electron');
  writeFileSync(join(home, 'node_modules/electron/dist/electron'), `#!/bin/sh\nulimit -c 0\n${script}\n`, { mode });
  symlinkSync(resolve('dist'), join(home, 'dist'));
  const env = { ...process.env, PLAIT_HOME: home, DISPLAY: 'unused' };
  const child = spawn(process.execPath, [resolve('scripts/launch.mjs'), '--trial'], { cwd: home, env });
  const ended = once(child, 'close');
  onTestFinished(async () => {
    child.kill();
    await ended;
  });
  let output = '';
  child.stdout.on('data', (text) => (output += text));
  return { ended, output: () => output };
}

const DASHBOARD = /http:\/\/127\.0\.0\.1:\d+\/#/;

test('a sandbox that the system denies gets its remedy, and the dashboard runs instead', async () => {
  const { output } = startWith('echo "FATAL: The SUID sandbox helper binary was found, but" >&2; kill -TRAP $$');
  await expect.poll(output, WAIT_LIMIT).toMatch(DASHBOARD);
  expect(output()).toMatch(/failed \(SIGTRAP\)[^]*sudo chmod 4755 '\/.+\/dist\/chrome-sandbox'/);
});

test('a binary that cannot be run also leads to the dashboard', async () => {
  const { output } = startWith('', 0o644);
  await expect.poll(output, WAIT_LIMIT).toMatch(DASHBOARD);
  expect(output()).toContain('EACCES');
  expect(output()).not.toContain('sandbox');
});

test('quitting the app ends the command', async () => {
  const { ended, output } = startWith('exit 0');
  expect([await ended, output()]).toEqual([[0, null], '']);
});
