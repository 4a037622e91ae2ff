// The page in Chromium, served by `plait ui` for a real agent that carries real traffic.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { agentClient } from '../../src/control/client.ts';
import { resolvePaths } from '../../src/host/paths.ts';
import { needs } from '../support/needs.ts';
import { scratchDirectory } from '../support/scratch.ts';
import { accessibilityFaults, launchBrowser, newPage, WAIT_LIMIT } from './support/browser.ts';
import { CELL, dialTestServer, startDownload, useFreePort, WIFI } from './support/traffic.ts';

const CLI = 'dist/cli/main.js';
const ready = needs('chromium');
let browser: Browser;
beforeAll(async () => {
  if (ready) browser = await launchBrowser();
});
afterAll(() => browser?.close());

async function openTrial() {
  const home = scratchDirectory();
  useFreePort(home);
  const env = { ...process.env, PLAIT_HOME: home };
  const child = spawn(process.execPath, [CLI, 'agent', '--trial'], { env, stdio: ['ignore', 'pipe', 'inherit'] });
  const exited = once(child, 'exit');
  onTestFinished(async () => {
    child.kill();
    await exited;
  });
  await once(child.stdout, 'data');
  const { stdout } = await promisify(execFile)(process.execPath, [CLI, 'ui', '--no-open'], { env });
  const page = await newPage(browser);
  await page.goto(stdout.trim());
  const go = (view: string) => page.getByRole('navigation').getByRole('link', { name: view }).click();
  const click = (name: string) => page.getByRole('button', { name, exact: true }).click();
  return { page, go, click, agent: agentClient(resolvePaths(home)) };
}

test('shows subflows on both links, switches cellular off, and follows a failover', async () => {
  const { page, go, click, agent } = await openTrial();
  const headline = (name: string) => page.getByRole('heading', { level: 1, name, exact: true }).waitFor();
  const download = await startDownload(agent);
  onTestFinished(download.stop);
  await headline('Using WiFi and Cellular together');
  expect(page.url()).not.toContain('token');
  const cellular = page.getByRole('region', { name: 'Cellular' });
  await cellular.locator('.rates').getByText('Mbit/s').first().waitFor();

  await go('Connections');
  await click('192.0.2.253:80');
  for (const link of [WIFI, CELL]) {
    await page
      .getByRole('table', { name: 'Subflows' })
      .getByRole('row', { name: RegExp(`${link}.* [1-9]\\d?%`) })
      .waitFor();
  }
  expect(await accessibilityFaults(page)).toEqual([]);

  await go('Overview');
  await cellular.getByRole('switch').click();
  await headline('Using WiFi');
  await download.expectNothingOn(CELL);
  await cellular.locator('.rates > span').first().getByText('0', { exact: true }).waitFor();
  await cellular.getByRole('switch').click();
  await download.expectCarriedBy(CELL);

  await click('Cut WiFi');
  await headline('Using Cellular');
  await page.getByRole('region', { name: 'WiFi' }).getByText('Not responding').waitFor();
  await download.expectCarriedBy(CELL);
  await download.advance();
  expect(await accessibilityFaults(page)).toEqual([]);
  await click('Restore WiFi');
  await headline('Using WiFi and Cellular together');
  await go('Activity');
  await page.getByRole('listitem').filter({ hasText: 'warning' }).filter({ hasText: WIFI }).first().waitFor();
});

test('a bad rule is explained, a good one applies, and a report holds no secret', async () => {
  const { page, go, click, agent } = await openTrial();
  (await dialTestServer(agent)).destroy();
  await go('Settings');
  await page.getByRole('radio', { name: 'Rules' }).click();
  await click('Add a rule');
  await page.getByLabel('Network of rule 1').fill('192.0.2.0/99');
  await page.getByLabel('Route of rule 1').selectOption('block');
  await click('Save rules');
  await page.getByRole('alert').getByText('Row 1, network: expected a network').waitFor();
  await page.getByLabel('Network of rule 1').fill('192.0.2.0/24');
  await click('Save rules');
  await page.getByText('Saved.').waitFor();
  await expect(dialTestServer(agent)).rejects.toThrow('NotAllowed');

  await page.getByRole('radio', { name: 'Links' }).click();
  await page.getByLabel('Monthly cap of Cellular').fill('1.5 GB');
  await click('Save caps of Cellular');
  const cap = async () => (await agent('status')).links.find(({ name }) => name === CELL)!.usage.monthlyCap;
  await expect.poll(cap, WAIT_LIMIT).toBe(1.5e9);

  await page.getByRole('radio', { name: 'Apps' }).click();
  await page.getByLabel('Password').fill('correct horse');
  await click('Save proxy');
  await expect.poll(async () => (await agent('status')).proxy.needsPassword, WAIT_LIMIT).toBe(true);

  await go('Diagnostics');
  const [saved] = await Promise.all([page.waitForEvent('download'), click('Export')]);
  const report = readFileSync(await saved.path(), 'utf8');
  expect(report).toContain(WIFI);
  expect(report).not.toMatch(/correct horse|token=/);
});

test('makes a call across a cut link, and lists it meanwhile', async () => {
  const { page, go, click, agent } = await openTrial();
  await page.getByRole('heading', { level: 1, name: 'Using WiFi and Cellular together' }).waitFor();
  await go('Diagnostics');
  await click('Make a test call');
  await page.getByText(/the second link saved \d+ on the way/).waitFor();
  expect(await accessibilityFaults(page)).toEqual([]);

  await go('Connections');
  agent('testCall', { seconds: 60 }).catch(() => {});
  const links = page.getByRole('table', { name: 'Links of the flow' });
  for (const link of ['WiFi', 'Cellular']) await links.getByRole('row', { name: RegExp(`${link}.* ms`) }).waitFor();
  expect(await accessibilityFaults(page)).toEqual([]);
});
