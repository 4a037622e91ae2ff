// What a shell user meets besides the commands themselves: completion, the manual page and the log.
import { execFileSync } from 'node:child_process';
import { appendFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { complete, SCRIPTS } from '../../../src/cli/completion.ts';
import { printLog } from '../../../src/cli/logs.ts';
import { manualPage } from '../../../src/cli/manual.ts';
import { createProgram } from '../../../src/cli/program.ts';
import { missing } from '../../support/needs.ts';
import { scratchDirectory } from '../../support/scratch.ts';

const after = (line: string) => complete(createProgram(), line.split(' ').filter(Boolean), async () => ['wlan0']);

test('completion follows commands, options and arguments', async () => {
  expect(await after('')).toEqual(expect.arrayContaining(['up', 'down', 'admin', '--version']));
  expect(await after('')).not.toContain('complete');
  expect(await after('admin')).toContain('invite');
  expect(await after('up --mode')).toEqual(['bond', 'failover', 'redundant']);
  expect(await after('up --mode bond')).toContain('--capture');
  expect([await after('link'), await after('link wlan0')]).toEqual([['wlan0'], ['on', 'backup', 'off']]);
  expect([await after('admin push'), await after('agent --config')]).toEqual(['files', 'files']);
});

test.skipIf(missing('linux', 'bash').length > 0)("bash offers a link's name as text, and runs none of it", () => {
  const script = `plait() { printf '%s\\n' 'Wi-Fi $(exit) 2' cell0; }
    ${SCRIPTS.bash}
    COMP_WORDS=(plait link W) COMP_CWORD=2; _plait plait W; echo "\${COMPREPLY[@]}"`;
  expect(execFileSync('bash', ['-c', script], { encoding: 'utf8' })).toBe('Wi-Fi\\ \\$\\(exit\\)\\ 2\n');
});

test('the manual page has every command that --help lists', () => {
  const program = createProgram();
  // Roff spells a hyphen that must be typed with a backslash.
  const page = manualPage(program).replaceAll('\\-', '-');
  const names = program.commands.map((command) => command.name()).filter((name) => name !== 'complete');
  expect(names.filter((name) => !page.includes(`plait ${name}`))).toEqual([]);
  expect(page).toContain('plait admin invite');
});

test('following a log starts at its end, and goes on through a rotation', async () => {
  const file = join(scratchDirectory(), 'agent.log');
  writeFileSync(file, 'one\ntwo\nthree\n');
  let printed = '';
  const write = vi.spyOn(process.stdout, 'write').mockImplementation((text, done) => {
    printed += String(text);
    // A reader that has gone is what ends it.
    (done as unknown as (error?: Error) => void)(printed.includes('five') ? new Error('closed') : undefined);
    return true;
  });
  onTestFinished(() => write.mockRestore());
  const following = printLog(file, 2, true);
  await expect.poll(() => printed, { timeout: 30_000 }).toBe('two\nthree\n');
  appendFileSync(file, 'four\n');
  renameSync(file, `${file}.1`);
  writeFileSync(file, 'five\n');
  await following;
  expect(printed).toBe('two\nthree\nfour\nfive\n');
});
