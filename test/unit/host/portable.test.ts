import { once } from 'node:events';
import { copyFileSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { describeNetwork } from '../../../src/host/macos/network.ts';
import { macProxyBackend } from '../../../src/host/macos/proxy.ts';
import { createPortableHost } from '../../../src/host/portable/host.ts';
import type { RoutedNetwork } from '../../../src/host/portable/routes.ts';
import { JournalledProxy } from '../../../src/host/portable/system-proxy.ts';
import { REPORTS } from './macos-reports.ts';

const PAC = { socks: { address: '127.0.0.1', port: 1080 }, pacUrl: 'http://127.0.0.1:1080/proxy.pac' };
const OFFICE = { url: 'http://proxy.example/office.pac', on: false };
const PHONE = 'Phone (work): "5"';

let stateDirectory: string;
let services: Map<string, { url: string; on: boolean }>;
let locked: string | undefined;

beforeEach(() => {
  stateDirectory = mkdtempSync(join(tmpdir(), 'plait-test-'));
  services = new Map([
    ['USB LAN', { url: '', on: false }],
    ['Wi-Fi', { ...OFFICE }],
    [PHONE, { ...OFFICE, on: true }],
  ]);
  locked = undefined;
  return () => rmSync(stateDirectory, { recursive: true });
});

async function networksetup(_program: string, verb = '', name = '', value = '') {
  if (verb === '-listnetworkserviceorder') return REPORTS.services;
  if (verb === '-listallnetworkservices') return [...services.keys()].join('\n');
  const service = services.get(name)!;
  if (verb === '-getautoproxyurl') return `URL: ${service.url || '(null)'}\nEnabled: ${service.on ? 'Yes' : 'No'}\n`;
  if (name === locked) return '** Error: Command requires admin privileges.\n';
  Object.assign(service, verb === '-setautoproxyurl' ? { url: value, on: true } : { on: value === 'on' });
  return '';
}

const openProxy = () => new JournalledProxy(macProxyBackend(networksetup), { stateDirectory });

describe('the system proxy', () => {
  test('is set on every service, and a later run puts it back', async () => {
    expect(await openProxy().set(PAC)).toEqual(['macOS']);
    await openProxy().set(PAC);
    expect([...services.values()]).toEqual(Array(3).fill({ url: PAC.pacUrl, on: true }));
    await openProxy().restore();
    expect([...services.values()]).toMatchObject([{ on: false }, OFFICE, { ...OFFICE, on: true }]);
    expect(readdirSync(stateDirectory)).toEqual([]);
  });

  test("keeps the user's newer choice, and passes over a service that has gone", async () => {
    await openProxy().set(PAC);
    services.set('Wi-Fi', { url: 'http://new.example/', on: true });
    services.delete(PHONE);
    await openProxy().restore();
    expect([...services.values()]).toMatchObject([{ on: false }, { url: 'http://new.example/', on: true }]);
  });

  test('is not left half set when one service refuses', async () => {
    locked = PHONE;
    await expect(openProxy().set(PAC)).rejects.toThrow(
      'Cannot set the macOS proxy: Command requires admin privileges.',
    );
    expect(services.get('Wi-Fi')).toEqual(OFFICE);
  });

  test('is put back even where the system respells what it is given', async () => {
    const respell = (program: string, ...args: string[]) =>
      networksetup(program, ...args.map((arg) => arg.replace(':1080', ':01080')));
    await new JournalledProxy(macProxyBackend(respell), { stateDirectory }).set(PAC);
    await openProxy().restore();
    expect(services.get('Wi-Fi')).toEqual(OFFICE);
  });

  test('is not called set when the system ignores it', async () => {
    const backend = { ...macProxyBackend(networksetup), write: async () => {} };
    await expect(new JournalledProxy(backend, { stateDirectory }).set(PAC)).rejects.toThrow(
      'did not take the settings',
    );
  });

  test('remembers what it could not put back', async () => {
    await openProxy().set(PAC);
    locked = 'Wi-Fi';
    await expect(openProxy().restore()).rejects.toThrow('Cannot put the macOS proxy settings back');
    locked = undefined;
    await openProxy().restore();
    expect(services.get('Wi-Fi')).toEqual(OFFICE);
  });

  test("opens the first release's journal", async () => {
    copyFileSync('test/fixtures/stored/proxy-journal.json', join(stateDirectory, 'proxy-journal.json'));
    services.set('Wi-Fi', { url: PAC.pacUrl, on: true });
    await openProxy().restore();
    expect(services.get('Wi-Fi')).toEqual(OFFICE);
  });
});

describe('a portable host', () => {
  const wifi = { ...describeNetwork(REPORTS).interfaces[0]!, addresses: [{ address: '127.0.0.1', prefixLength: 8 }] };

  async function open() {
    const system = {
      network: { interfaces: [wifi], routes: [] } as RoutedNetwork,
      raise: () => {},
      read: vi.fn(async (): Promise<RoutedNetwork> => structuredClone(system.network)),
      watch: (onEvent: () => void) => ((system.raise = onEvent), () => {}),
      proxy: openProxy(),
    };
    const host = await createPortableHost(system, { stateDirectory });
    onTestFinished(() => host.close());
    return { system, host };
  }

  test('reads once for a run of events, looks again later, and reports only a difference', async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const { system, host } = await open();
    const listener = vi.fn();
    host.onChange(listener);
    system.network = { interfaces: [], routes: [] };
    for (let i = 0; i < 20; i++) system.raise();
    await vi.runAllTimersAsync();
    expect(system.read).toHaveBeenCalledTimes(3);
    expect(listener.mock.calls).toEqual([[{ interfaces: [], routes: [] }]]);
  });

  test('answers from the route table, and tells of a change to it alone', async () => {
    const { system, host } = await open();
    const listener = vi.fn();
    host.onChange(listener);
    system.network = describeNetwork(REPORTS);
    await host.refresh();
    const byWifi = { kind: 'device', device: 'en0', specific: false, onLink: false, vpn: false };
    expect(host.routeTo('203.0.113.5')).toEqual(byWifi);
    const added =
      '203.0.113 10.8.0.1 UGSc utun4\n203.0.113.9 192.168.1.1 UGHS en0\n198.51.100 127.0.0.1 UGSB lo0\n127 ';
    system.network = describeNetwork({ ...REPORTS, netstat: REPORTS.netstat.replace('127 ', added) });
    await host.refresh();
    expect(listener).toHaveBeenCalledTimes(2);
    expect(host.routeTo('203.0.113.5')).toEqual({ ...byWifi, device: 'utun4', specific: true, vpn: true });
    expect(host.routeTo('203.0.113.9')).toEqual({ ...byWifi, specific: true });
    expect(host.routeTo('192.168.1.7')).toEqual({ ...byWifi, specific: true, onLink: true });
    const kinds = ['198.51.100.1', '192.168.1.20', '::1'].map((address) => host.routeTo(address).kind);
    expect(kinds).toEqual(['refused', 'local', 'local']);
  });

  test("opens sockets from an interface's address, and refuses a family that it lacks", async () => {
    const { host } = await open();
    const server = createServer((socket) => socket.end()).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const remote = server.address() as AddressInfo;
    const tcp = await host.connectTcp(remote, { interfaceName: 'en0' });
    const udp = await host.openUdp('en0', 4);
    expect([tcp.localAddress, tcp.allowHalfOpen, udp.address().address]).toEqual(['127.0.0.1', true, '127.0.0.1']);
    tcp.destroy();
    udp.close();
    server.close();
    await expect(host.openUdp('en0', 6)).rejects.toMatchObject({ code: 'ENETUNREACH' });
  });
});
