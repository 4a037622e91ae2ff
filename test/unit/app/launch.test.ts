import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { launchAgent } from '../../../src/app/launch.ts';
import { resolvePaths } from '../../../src/host/paths.ts';
import { isConfigured } from '../../../src/trial/configured.ts';
import { scratchPaths } from '../../support/scratch.ts';
import { echoServer } from '../socks/fixture.ts';

const ANY_PORT = { listen: '127.0.0.1:0' };

async function launchTrial(settings: object, paths = scratchPaths()) {
  writeFileSync(join(paths.config, 'agent.json'), JSON.stringify(settings));
  const agent = await launchAgent({ trial: true, paths });
  onTestFinished(() => agent.close());
  return agent;
}

test('a start that fails says why, and leaves nothing in the way of the next', async () => {
  const paths = scratchPaths();
  const taken = { socks: { listen: `127.0.0.1:${await echoServer()}` } };
  await expect(launchTrial(taken, paths)).rejects.toThrow('another program is listening there');
  const { call } = await launchTrial({ socks: ANY_PORT }, paths);
  expect((await call('status')).links.map(({ name }) => name).toSorted()).toEqual(['trial-cell', 'trial-wifi']);
});

test('a home that cannot be written is explained', async () => {
  const file = join(scratchPaths().state, 'file');
  writeFileSync(file, '');
  await expect(launchAgent({ trial: true, paths: resolvePaths(file) })).rejects.toThrow(/cannot write.*PLAIT_HOME/);
});

test('the managed file locks its settings for every caller', async () => {
  const paths = scratchPaths();
  writeFileSync(paths.managedFile, '{ "mode": "failover" }');
  const { call } = await launchTrial({ socks: ANY_PORT, mode: 'bond' }, paths);
  await expect(call('setMode', { mode: 'bond' })).rejects.toThrow('"mode" is locked by');
  const { mode, locked } = await call('status');
  expect([mode, locked.find(({ path }) => path[0] === 'mode')?.origin]).toEqual(['failover', 'managed']);
});

test('diagnostics hold no secret', async () => {
  const speedTestUrl = 'https://ann:hush@files.example/big?token=hush';
  const { call } = await launchTrial({ socks: { ...ANY_PORT, password: 'hush' }, speedTestUrl });
  const diagnostics = await call('diagnostics');
  expect(diagnostics.settings.settings.speedTestUrl).toBe('https://files.example');
  expect(JSON.stringify(diagnostics)).not.toContain('hush');
});

test.each(['agent.json', 'managed.json', 'enrolment.json', 'choices.json'])('%s ends the trial by default', (name) => {
  const paths = scratchPaths();
  expect(isConfigured(paths)).toBe(false);
  writeFileSync(join(paths.state, name), '{}');
  expect(isConfigured(paths)).toBe(true);
});
