import { readdirSync, readFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { openLog } from '../../../src/host/log.ts';
import { scratchDirectory } from '../../support/scratch.ts';

const WAIT_OPTIONS = { timeout: 30_000, interval: 5 };

test('an event is one line, whatever its text holds', async () => {
  const log = openLog({ directory: scratchDirectory(), name: 'agent' });
  log.debug('too fine');
  log.warn('a\nforged \x1b[31mline', { link: 'wi\u202efi', error: new Error('no route'), absent: undefined });
  await log.close();
  log.error('too late');
  await vi.waitFor(() => {
    expect(
      readFileSync(log.file, 'utf8')
        .replace(/^\S+Z /, '')
        .trimEnd(),
    ).toBe('warn  a\\u000aforged \\u001b[31mline link="wi\\u202efi" error="no route"');
  }, WAIT_OPTIONS);
});

test('files rotate, and the oldest go', async () => {
  const directory = scratchDirectory();
  const log = openLog({ directory, name: 'agent', maxFileBytes: 1000, maxFiles: 2 });
  log.info('the first line');
  await vi.waitFor(() => {
    log.info('x'.repeat(400));
    expect(readdirSync(directory).toSorted()).toEqual(['agent.log', 'agent1.log']);
    expect(readFileSync(`${directory}/agent1.log`, 'utf8')).not.toContain('the first line');
  }, WAIT_OPTIONS);
  await log.close();
});
