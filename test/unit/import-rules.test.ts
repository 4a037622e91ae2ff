// The linters' own settings, tried on small trees that break them.
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.ts';

function lint(command: string[], settings: string, files: Record<string, string>) {
  const cwd = scratchDirectory();
  copyFileSync(settings, join(cwd, settings));
  for (const [file, text] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, file)), { recursive: true });
    writeFileSync(join(cwd, file), text);
  }
  const [script, ...args] = command;
  return spawnSync(process.execPath, [resolve('node_modules', script), ...args], { cwd, encoding: 'utf8' });
}

/** Two files that need only each other's types. */
const cycleIn = (folder: string, extension: string) => ({
  [`${folder}/a.${extension}`]: `import type { B } from './b.${extension}';\nexport interface A { b: B }\n`,
  [`${folder}/b.${extension}`]: `import { type A } from './a.${extension}';\nexport interface B { a: A }\n`,
});

test('a cycle of types in src/ or main/ is refused, as is an import from a later layer', () => {
  const command = ['dependency-cruiser/bin/dependency-cruise.mjs', 'src', 'main'];
  const { status, stdout } = lint(command, '.dependency-cruiser.mjs', {
    ...cycleIn('src/tcp', 'ts'),
    ...cycleIn('main', 'ts'),
    'src/packet/c.ts': "export type { A } from '../tcp/a.ts';\n",
  });
  expect(stdout).toMatch(/no-cycle: src\/tcp\/a\.ts/);
  expect(stdout).toMatch(/no-cycle: main\/a\.ts/);
  expect(stdout).toMatch(/layer-order: src\/packet\/c\.ts/);
  expect(status).toBe(3);
});

test('randomness that the simulator cannot seed is refused', () => {
  const { stdout } = lint(['oxlint/bin/oxlint'], '.oxlintrc.json', {
    'src/tcp/a.ts': 'export const a = Math.random();\n',
    'src/agent/dial/b.ts': "import { randomInt } from 'node:crypto';\nexport const b = randomInt(2);\n",
  });
  expect(stdout).toContain('no-restricted-properties');
  expect(stdout).toContain('no-restricted-imports');
});

test('a cycle of types in renderer/ is refused', () => {
  const { status, stdout } = lint(['oxlint/bin/oxlint'], '.oxlintrc.json', cycleIn('renderer', 'tsx'));
  expect([status, stdout]).toEqual([1, expect.stringContaining('no-cycle')]);
});
