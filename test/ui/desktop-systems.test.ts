// What the app does for Windows and macOS alone, against the stand-in for Electron.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { AgentHost } from '../../main/agent-host.ts';
import { AppNap } from '../../main/app-nap.ts';
import { restoreSystemProxy, stopAgentAtExit } from '../../main/ending.ts';
import { setStartAtLogin } from '../../main/login.ts';
import type { Status } from '../../src/control/status.ts';
import { needs } from '../support/needs.ts';
import { scratchDirectory } from '../support/scratch.ts';
import { world } from './electron/stand-in.ts';
import { WAIT_LIMIT } from './support/browser.ts';
import { useFreePort } from './support/traffic.ts';

const restore = vi.hoisted(() => vi.fn(async () => {}));
vi.mock('electron', () => import('./electron/stand-in.ts'));
vi.mock('../../src/host/current.ts', () => ({ createHost: async () => ({ systemProxy: { restore }, close() {} }) }));
needs('linux');
world.ready = true;
afterEach(() => void vi.unstubAllEnvs());

function on(platform: NodeJS.Platform, action: () => void) {
  const spy = vi.spyOn(process, 'platform', 'get').mockReturnValue(platform);
  try {
    action();
  } finally {
    spy.mockRestore();
  }
}

async function startAgent() {
  const home = scratchDirectory();
  useFreePort(home);
  vi.stubEnv('PLAIT_HOME', home);
  const agent = new AgentHost(resolve('dist/desktop/worker.js'), { trial: true }, () => {});
  onTestFinished(() => agent.stop());
  agent.start();
  await vi.waitFor(() => agent.call('status'), WAIT_LIMIT);
  return { agent, socket: join(home, 'run', 'agent.sock') };
}

test('at the end of a Windows session the agent has stopped before the listener returns', async () => {
  const { agent, socket } = await startAgent();
  on('win32', () => stopAgentAtExit(agent));
  expect(existsSync(socket)).toBe(true);
  world.plainWindows[0]!.emit('session-end');
  expect(existsSync(socket)).toBe(false);
});

test("the uninstaller's call restores the proxy, unless an agent still runs", async () => {
  const { agent } = await startAgent();
  await restoreSystemProxy();
  expect(restore).not.toHaveBeenCalled();
  await agent.stop();
  await restoreSystemProxy();
  expect(restore).toHaveBeenCalledOnce();
});

test('a login item that the system did not take is reported', () => {
  on('darwin', () => {
    expect(() => setStartAtLogin(true)).toThrow('unsigned app');
    world.loginItem.status = 'requires-approval';
    expect(() => setStartAtLogin(true)).toThrow('Allow Plait in System Settings');
    world.loginItem.openAtLogin = true;
    expect(() => setStartAtLogin(true)).not.toThrow();
  });
  on('win32', () => expect(() => setStartAtLogin(false)).toThrow('group policy'));
});

test('one activity is held while there are connections or bytes', () => {
  let held = 0;
  const appNap = new AppNap(() => (held++, () => held--));
  let time = 0;
  const after = (connectionCount: number, bytesIn: number) => {
    const links = [{ name: 'en0', bytesIn, bytesOut: 0 }];
    appNap.follow({ time: (time += 2000), connectionCount, links } as unknown as Status);
    return held;
  };
  expect([after(0, 0), after(1, 0), after(2, 0), after(0, 0), after(0, 9000)]).toEqual([0, 1, 1, 0, 1]);
  appNap.follow(undefined);
  expect(held).toBe(0);
});
