// The real app in the real Electron. Its binary is a separate download, so these are the only tests that CI may skip.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { _electron } from 'playwright-core';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { agentClient } from '../../src/control/client.ts';
import { resolvePaths } from '../../src/host/paths.ts';
import { missing } from '../support/needs.ts';
import { scratchDirectory } from '../support/scratch.ts';
import { CELL, startDownload, useFreePort } from './support/traffic.ts';

/** Importing the package would start the download. */
function findElectron() {
  const record = 'node_modules/electron/path.txt';
  return existsSync(record) ? join('node_modules/electron/dist', readFileSync(record, 'utf8').trim()) : undefined;
}

function obstacle() {
  if (!findElectron()) return 'needs the Electron binary: run "npx install-electron"';
  if (process.platform !== 'linux' || process.env.DISPLAY || process.env.WAYLAND_DISPLAY) return undefined;
  return 'needs a display: run it under xvfb-run';
}

beforeEach(({ skip }) => {
  const reason = obstacle();
  if (reason) {
    // Where the binary was installed on purpose, a skip would hide a failure.
    if (process.env.PLAIT_REQUIRE_ELECTRON) throw new Error(`This test ${reason}.`);
    process.stderr.write(`Skipped in test/ui/real-app.test.ts: ${reason}\n`);
    skip(reason);
  }
});

test('the real app opens a confined window that changes real traffic', async () => {
  const home = scratchDirectory();
  useFreePort(home);
  const env = { ...process.env, PLAIT_HOME: home } as Record<string, string>;
  const app = await _electron.launch({ executablePath: findElectron(), args: ['.', '--trial'], env });
  onTestFinished(() => app.close());

  const page = await app.firstWindow();
  await page.getByRole('heading', { name: 'Using WiFi and Cellular together' }).waitFor();
  expect(await page.evaluate('[typeof require, typeof process]')).toEqual(['undefined', 'undefined']);

  const download = await startDownload(agentClient(resolvePaths(home)));
  onTestFinished(download.stop);
  await download.expectCarriedBy(CELL);
  await page.getByRole('switch', { name: 'Use Cellular' }).click();
  await download.expectNothingOn(CELL);
});

// Electron's Node.js has BoringSSL, and leaves out Node's tests of TLS over any stream, of ALPN and of client
// certificates. Enrolment uses all three.
test.runIf(process.platform === 'linux')(
  'the real app enrols, then downloads and calls under encryption',
  async ({ skip }) => {
    const lacking = missing('lab');
    if (lacking.length > 0 && !process.env.PLAIT_REQUIRE_ELECTRON) skip(`needs ${lacking.join(', ')}`);
    // The lab's modules load only on Linux.
    const { AGENT_CONFIG, waitFor, withLab } = await import('../lab/harness/index.ts');
    const { ENROLLING, expectCall, expectEncryptedDownload, invite } = await import('../lab/harness/enrolled.ts');
    await withLab({ wifi0: { mbit: 10, rttMs: 20 }, cell0: { mbit: 10, rttMs: 20 } }, async (lab) => {
      const invitation = await invite(lab);
      writeFileSync(join(lab.home(), 'agent.json'), JSON.stringify({ ...AGENT_CONFIG, ...ENROLLING }));
      // The lab needs root, as whom Chromium has no sandbox.
      const env = { PLAIT_HOME: lab.home(), PLAIT_KEYCHAIN: 'off' };
      lab.laptop.spawn([findElectron()!, '.', '--no-sandbox'], { env });
      const agent = agentClient(resolvePaths(lab.home()));
      await waitFor("the app's agent", () => agent('status'));
      await agent('join', { invitation });
      await expectEncryptedDownload(lab, () => agent('status'));
      await expectCall(lab, () => agent('status'));
    });
  },
);
