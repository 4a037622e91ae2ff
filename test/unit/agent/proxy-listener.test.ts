import { createServer } from 'node:net';
import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startAgent } from '../../../src/agent/agent.ts';
import { LiveSettings } from '../../../src/config/live-settings.ts';
import type { Host } from '../../../src/host/host.ts';
import { startStack } from '../../../src/transport/driver.ts';
import { scratchPaths } from '../../support/scratch.ts';

async function start(listen = '127.0.0.1:0') {
  const paths = scratchPaths();
  const settings = new LiveSettings({ paths });
  settings.update({ socks: { listen } });
  const desktop = { pacUrl: 'left by a crash' as string | undefined };
  const network = { interfaces: [] };
  const unused = () => Promise.reject(new Error('unused'));
  const host: Host = {
    network: () => network,
    routeTo: () => ({ kind: 'none' }),
    onChange: () => () => {},
    refresh: async () => network,
    connectTcp: unused,
    openUdp: unused,
    privilege: async () => 'none',
    close: () => {},
    systemProxy: {
      async set({ pacUrl }) {
        desktop.pacUrl = pacUrl;
        return ['GNOME'];
      },
      restore: async () => (desktop.pacUrl = undefined),
    },
  };
  const log = { error: vi.fn(), warn: vi.fn(), info: vi.fn(), debug: vi.fn() };
  const names = new Proxy({}, { get: () => unused }) as never;
  const starting = startAgent({
    stack: startStack(),
    network: { host, names },
    settings,
    log,
    stateDirectory: paths.state,
  });
  return { starting, settings, desktop };
}

async function takenAddress() {
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return `127.0.0.1:${(server.address() as { port: number }).port}`;
}

test("the desktop's proxy is put back after a crash, follows the setting, and is put back at the end", async () => {
  const { starting, settings, desktop } = await start();
  const agent = await starting;
  await vi.waitUntil(() => desktop.pacUrl === undefined, 20_000);
  settings.update({ systemProxy: true });
  await vi.waitUntil(() => desktop.pacUrl, 20_000);
  expect(desktop.pacUrl).toBe(agent.handlers.status({ connections: false }).proxy.pacUrl);
  await agent.close();
  expect(desktop.pacUrl).toBeUndefined();
});

test('a proxy address that is taken stops the start, but not a running agent', async () => {
  const listen = await takenAddress();
  const failed = await start(listen);
  await expect(failed.starting).rejects.toThrow(listen);
  expect(failed.desktop.pacUrl).toBeUndefined();

  const { starting, settings } = await start();
  const agent = await starting;
  onTestFinished(() => agent.close());
  settings.update({ socks: { listen } });
  const notice = () => agent.handlers.status({ connections: false }).notices.find(({ id }) => id === 'proxy');
  expect((await vi.waitUntil(notice, 20_000)).text).toContain(listen);
});
