// The built main and preload bundles, with the real worker thread and agent, against the stand-in for Electron.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, existsSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { runInNewContext } from 'node:vm';
import type { Worker } from 'node:worker_threads';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { drawTrayIcon } from '../../main/tray-icon.ts';
import type { AgentApi, AgentCall } from '../../src/control/api.ts';
import type { DesktopApi, DesktopChannel } from '../../src/control/dashboard-desktop.ts';
import { createCall, type Call } from '../../src/control/rpc.ts';
import { needs } from '../support/needs.ts';
import * as electron from './electron/stand-in.ts';
import { launchBrowser, newPage, WAIT_LIMIT } from './support/browser.ts';
import { CELL, startDownload, useFreePort, WIFI } from './support/traffic.ts';

vi.mock('electron', () => import('./electron/stand-in.ts'));
const ready = needs('linux');

const { world, app, emitCancellable } = electron;
const home = mkdtempSync(join(tmpdir(), 'plait-app-'));
const workers: Worker[] = [];
let channel: DesktopChannel;
let agent: AgentCall;
let desktop: Call<DesktopApi>;

const window = () => world.windows.at(-1)!;
const item = (label: string) => world.trays[0]!.items.find((entry) => entry.label?.startsWith(label));
const startedAt = async () => (await agent('status')).startedAt;

async function choose(label: string) {
  await expect.poll(() => item(label)?.enabled, WAIT_LIMIT).toBe(true);
  item(label)!.click();
}

async function expectIcon(state: Parameters<typeof drawTrayIcon>[0]) {
  const expected = drawTrayIcon(state, 'outlined', 4);
  const shown = () => (world.trays[0]!.image as Electron.NativeImage).toBitmap().equals(expected);
  await expect.poll(shown, WAIT_LIMIT).toBe(true);
}

/** Puts a script ahead of the system's program of that name. */
function fakeProgram(name: string, script: string) {
  writeFileSync(join(home, 'bin', name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
}

beforeAll(async () => {
  if (!ready) return;
  useFreePort(home);
  mkdirSync(join(home, 'bin'));
  vi.stubEnv('PLAIT_HOME', home);
  vi.stubEnv('PATH', `${join(home, 'bin')}${delimiter}${process.env.PATH}`);
  world.paths.set('appData', home);
  process.argv = [process.execPath, '.', '--trial'];
  process.on('worker', (worker) => workers.push(worker));
  await import(resolve('dist/desktop/main.js'));
  await vi.waitUntil(() => window()?.state === 'shown' && window().url, WAIT_LIMIT);

  // A sandboxed preload script can require nothing else.
  const require = (name: string) => (name === 'electron' ? electron : undefined);
  runInNewContext(readFileSync(window().options.webPreferences!.preload!, 'utf8'), { require });
  channel = world.exposed.get('plait') as DesktopChannel;
  agent = createCall<AgentApi>(channel.agent);
  desktop = createCall<DesktopApi>(channel.desktop);
  await vi.waitFor(startedAt, WAIT_LIMIT);
});

afterAll(async () => {
  app.quit();
  await vi.waitUntil(() => world.exited, WAIT_LIMIT);
  rmSync(home, { recursive: true, force: true });
});

test('a tray click changes real traffic', async () => {
  const download = await startDownload(agent);
  onTestFinished(download.stop);
  await download.expectCarriedBy(CELL);
  await expectIcon('bonded');

  await choose('Cellular: Active');
  await download.expectNothingOn(CELL);
  await expectIcon('single');
  await choose('Cellular: Off');
  await download.expectCarriedBy(CELL);

  await agent('emulate', { link: WIFI, cut: true });
  await expect.poll(() => world.notifications.some(({ body }) => body?.includes(WIFI)), WAIT_LIMIT).toBe(true);
  await agent('emulate', { link: WIFI, cut: false });
});

test('the tray picks the mode, pauses and copies the address', async () => {
  await choose('Failover');
  await expect.poll(async () => (await agent('status')).mode, WAIT_LIMIT).toBe('failover');
  await choose('Pause');
  await expectIcon('paused');
  await choose('Resume');
  await choose('Copy proxy address');
  await expect.poll(() => world.clipboard, WAIT_LIMIT).toBe((await agent('status')).proxy.address);
});

test('notifications that the system refuses are reported in the menu', async () => {
  world.refusesNotifications = true;
  onTestFinished(() => void (world.refusesNotifications = false));
  vi.spyOn(electron.clipboard, 'writeText').mockRejectedValueOnce(new Error('The clipboard is busy.'));
  await choose('Copy proxy address');
  await expect.poll(() => item('The system refuses notifications'), WAIT_LIMIT).toBeDefined();
});

test('traffic goes on after sleep', async () => {
  const download = await startDownload(agent);
  onTestFinished(download.stop);
  expect(electron.powerMonitor.emit('suspend')).toBe(true);
  expect(electron.powerMonitor.emit('resume')).toBe(true);
  await download.advance();
});

test('the window is confined', async () => {
  expect(window().options.webPreferences).toMatchObject({
    sandbox: true,
    contextIsolation: true,
    nodeIntegration: false,
  });
  expect(emitCancellable(window().webContents, 'will-navigate')).toBe(true);
  expect(window().openHandler!({} as Electron.HandlerDetails)).toEqual({ action: 'deny' });
  const load = async (path: string) => world.schemes.get('plait-app')!(new Request(`${window().url}${path}`));
  expect((await load('')).headers.get('Content-Security-Policy')).toContain("connect-src 'none'");
  expect((await load('..%2Fdesktop%2Fmain.js')).status).toBe(404);
  await expect(desktop('openPortal', { link: WIFI })).rejects.toThrow('no login page');

  world.senderUrl = 'https://example.org/';
  await expect(agent('status')).rejects.toThrow('Only the dashboard');
  world.senderUrl = window().url;
});

test('closing the window leaves the agent running and the app reachable', async () => {
  const run = await startedAt();
  fakeProgram('dbus-send', 'echo "   boolean false"');
  emitCancellable(window(), 'close');
  await expect.poll(() => window().state, WAIT_LIMIT).toBe('minimized');
  app.emit('second-instance', {}, ['plait-desktop']);
  await expect.poll(() => window().state, WAIT_LIMIT).toBe('shown');

  fakeProgram('dbus-send', 'echo "   boolean true"');
  emitCancellable(window(), 'close');
  await expect.poll(() => window().state, WAIT_LIMIT).toBe('destroyed');
  await choose('Open Plait');
  await expect.poll(() => window().state, WAIT_LIMIT).toBe('shown');
  expect(await startedAt()).toBe(run);
});

test("the helper is set up through the system's prompt, by Node", async () => {
  fakeProgram('pkexec', 'exit 126');
  await expect(desktop('setUpHelper')).rejects.toThrow('dismissed');
  fakeProgram('pkexec', 'echo "$@" > "$PLAIT_HOME/asked"');
  await desktop('setUpHelper');
  expect(readFileSync(join(home, 'asked'), 'utf8')).toMatch(/ \/\S*node \S+\/dist\/cli\/main\.js setup\n$/);
});

describe('with the page behind the preload script', () => {
  needs('chromium');

  test('a plait:// link opens the dialog, and a switch starts the app at login', async () => {
    const browser = await launchBrowser();
    onTestFinished(() => browser.close());
    const page = await newPage(browser);
    await page.route('**/*', async (route) => {
      const url = new URL(new URL(route.request().url()).pathname, window().url);
      const response = await world.schemes.get('plait-app')!(new Request(url));
      await route.fulfill({
        headers: Object.fromEntries(response.headers),
        body: Buffer.from(await response.arrayBuffer()),
      });
    });
    await page.exposeFunction('toAgent', channel.agent);
    await page.exposeFunction('toDesktop', channel.desktop);
    await page.addInitScript('plait = { agent: toAgent, desktop: toDesktop, onInvitation: (f) => (window.told = f) }');
    channel.onInvitation(() => void page.evaluate('told()'));
    await page.goto('http://localhost/#settings/system');

    const entry = join(home, 'autostart', 'plait-desktop.desktop');
    await page.getByRole('switch', { name: 'Start at login', checked: false }).click();
    await page.getByRole('switch', { name: 'Start at login', checked: true }).waitFor();
    expect(readFileSync(entry, 'utf8')).toMatch(/^Exec=".+" "--hidden"$/m);
    await desktop('setStartAtLogin', { enabled: false });
    expect(existsSync(entry)).toBe(false);

    app.emit('second-instance', {}, ['plait-desktop', 'plait://join/abc']);
    await page.getByRole('dialog').getByRole('button', { name: 'Leave the trial' }).waitFor();
    expect(await desktop('takeInvitation')).toBeUndefined();
  });
});

test('an agent that dies is started again', async () => {
  const run = await startedAt();
  await workers.at(-1)!.terminate();
  await expect.poll(startedAt, WAIT_LIMIT).toBeGreaterThan(run);
  const download = await startDownload(agent);
  onTestFinished(download.stop);
  await download.advance();
});

test('an agent that cannot start says why, and starts once its file is mended', async () => {
  writeFileSync(join(home, 'agent.json'), '{ "mode": "fast" }');
  await desktop('setTrial', { trial: true });
  await expect.poll(() => agent('status').catch(String), WAIT_LIMIT).toMatch(/agent\.json:1:11: mode/);
  await expectIcon('offline');
  useFreePort(home);
  await expect.poll(startedAt, WAIT_LIMIT).toBeGreaterThan(0);
});

test('quitting stops the agent first', async () => {
  await choose('Quit');
  await expect.poll(() => world.exited, WAIT_LIMIT).toBe(true);
  expect(workers.filter(({ threadId }) => threadId >= 0)).toEqual([]);
  expect(existsSync(join(home, 'run', 'agent.sock'))).toBe(false);
});
