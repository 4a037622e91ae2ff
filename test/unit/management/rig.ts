// A management server and its laptops on loopback sockets, each with a clock that a test can set.
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { checkSettings } from '../../../src/config/live-settings.ts';
import { Administration } from '../../../src/management/admin.ts';
import type { ManagementClientOptions, PushedPolicy } from '../../../src/management/api.ts';
import { startManagementClient } from '../../../src/management/client.ts';
import { Registry } from '../../../src/management/registry.ts';
import { startManagementServer } from '../../../src/management/server.ts';

process.env.PLAIT_KEYCHAIN = 'off';

export const REQUEST = Buffer.from('connect to 203.0.113.2:80');
export const HOME = { address: '198.51.100.7', port: 40000 };
export const CAFE = { address: '192.0.2.9', port: 50000 };
export const QUIET = { info() {}, warn() {} };

export function until<T>(check: () => T | Promise<T>) {
  return vi.waitFor(check, { timeout: 30_000, interval: 10 });
}

export function temporaryDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'plait-management-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export async function startNode(directory = temporaryDirectory(), clock = { ahead: 0 }) {
  const now = () => Date.now() + clock.ahead;
  const listener = createServer().listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const { port } = listener.address() as AddressInfo;
  const addresses = {
    name: 'office',
    converters: [{ address: '198.51.100.2', port: 5124 }],
    management: [{ address: '127.0.0.1', port }],
  };
  const revoked: string[] = [];
  const onRevoked = ({ name }: { name: string }) => void revoked.push(name);
  const warnings: string[] = [];
  const log = { ...QUIET, warn: (message: string) => void warnings.push(message) };
  const server = await startManagementServer({ directory, addresses, log, now, onRevoked });
  listener.on('connection', (socket) => server.accept(socket, '127.0.0.1'));
  const close = async () => {
    listener.close();
    await server.close();
  };
  onTestFinished(close);
  const registry = new Registry(directory);
  const admin = new Administration(registry, now);
  const dialIt = () => connect(port, '127.0.0.1');
  return { directory, clock, server, registry, admin, addresses, revoked, warnings, dialIt, close };
}

export type Node = Awaited<ReturnType<typeof startNode>>;

export async function startLaptop(options: Partial<ManagementClientOptions> = {}) {
  const directory = options.directory ?? temporaryDirectory();
  const state: { policy?: PushedPolicy } = {};
  const applyPolicy = (policy: PushedPolicy | undefined) => {
    if (policy) checkSettings({ source: 'the policy', value: policy.settings });
    state.policy = policy;
  };
  const client = await startManagementClient({ directory, log: QUIET, applyPolicy, ...options });
  onTestFinished(() => client.close());
  const connected = () =>
    until(() => {
      if (client.status?.state !== 'connected') throw new Error(JSON.stringify(client.status));
    });
  return { directory, client, state, connected, cookie: () => client.makeCookie(REQUEST)! };
}

export async function enrol(node: Node, name = 'laptop', options: Partial<ManagementClientOptions> = {}) {
  const laptop = await startLaptop(options);
  const { link } = await node.admin.invite(name);
  await laptop.client.join(link);
  await laptop.connected();
  return { ...laptop, link };
}

/** The device's name, or why its cookie was refused. */
export function verdictOn(node: Node, cookie: Uint8Array, source = HOME, request: Uint8Array = REQUEST) {
  const verdict = node.server.verifyCookie(cookie, request, source);
  return verdict.ok ? verdict.device.name : verdict.reason;
}
