import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { firstUsableNode } from '../../../main/helper-setup.ts';
import { needs } from '../../support/needs.ts';
import { scratchDirectory } from '../../support/scratch.ts';

needs('linux');
const oldest = JSON.parse(readFileSync('package.json', 'utf8')).engines.node.replace('>=', '');

function nodeThatRuns(script: string) {
  const file = join(scratchDirectory(), 'bin/node');
  mkdirSync(dirname(file));
  writeFileSync(file, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  return file;
}

test('the helper gets the first Node.js that runs and is new enough', async () => {
  const unusable = ['/no/such/node', ...['exit 127', 'echo v18.19.0', 'echo v20.9.0'].map(nodeThatRuns)];
  for (const version of [`${oldest}.0`, '22.0.0']) {
    const good = nodeThatRuns(`echo v${version}`);
    expect(await firstUsableNode([...unusable, good, process.execPath])).toBe(good);
  }
  await expect(firstUsableNode(unusable)).rejects.toThrow(`Install Node.js ${oldest} or later`);
});
