// Administration from end to end: the built commands, a converter on its TUN device, and an agent on two links.
import { once } from 'node:events';
import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cookieBinding, decodeMessage, encodeMessage } from '../../src/convert/message.ts';
import type { DeviceSummary } from '../../src/management/admin.ts';
import { generateSigningKey } from '../../src/management/keys.ts';
import { signPolicy } from '../../src/management/policy.ts';
import { Registry } from '../../src/management/registry.ts';
import { needs } from '../support/needs.ts';
import { startLaptop, until } from '../unit/management/rig.ts';
import { CONVERTER, CONVERTER_CONFIG, type Lab, NOBODY, ORIGIN, PORTS, withLab } from './harness/index.ts';

needs('lab');

const NOT_AUTHORIZED = 32;
const MANAGED = { clients: undefined, management: {} };

const admin = (lab: Lab, ...args: string[]) => lab.cli(['admin', ...args], { machine: lab.converter });
const linkIn = (output: string) => output.trim().split(/\s/).at(-1)!;
const devices = async (lab: Lab): Promise<DeviceSummary[]> => JSON.parse(await admin(lab, 'devices', '--json')).devices;

async function push(lab: Lab, text: string) {
  const file = join(lab.directory, 'policy.json');
  writeFileSync(file, text);
  return admin(lab, 'push', file);
}

async function enrolled(lab: Lab, agent: object = {}, converter: object = {}) {
  const programs = await lab.startAll({ converters: undefined, ...agent }, { ...MANAGED, ...converter });
  const link = linkIn(await admin(lab, 'invite', 'laptop'));
  await lab.cli(['join', link]);
  return { ...programs, link };
}

test('three commands lead from an empty server to an enrolled laptop, and the link works once', () =>
  withLab({}, async (lab) => {
    const link = linkIn(await admin(lab, 'init', 'first', '--address', CONVERTER));
    await lab.plait(['converter'], { machine: lab.converter }).printed('plait converter ready');
    expect(await lab.cli(['join', link])).toMatch(/This laptop +first[^]*Joined/);

    await expect(lab.cli(['join', link], { instance: 'thief' })).rejects.toThrow('used already');
    await lab.startAgent({ converters: undefined });
    await until(async () => expect((await lab.status()).enrolment).toMatchObject({ state: 'connected' }));
    expect(await admin(lab, 'devices')).toMatch(/first +online/);
    await lab.cli(['leave']);
    expect(await devices(lab)).toMatchObject([{ state: 'left' }]);
  }));

test("root's commands leave files that a converter of another user can read", () =>
  withLab({}, async (lab) => {
    const asService = { machine: lab.converter, uid: NOBODY };
    await lab.cli(['admin', 'init'], asService);
    chmodSync(lab.directory, 0o700);
    await admin(lab, 'invite', 'laptop');
    chmodSync(lab.directory, 0o755);
    expect(await lab.cli(['admin', 'devices'], asService)).toMatch(/laptop +invited/);
  }));

test('a cookie that has been seen on the wire is refused', () =>
  withLab({}, async (lab) => {
    await Promise.all([lab.startOrigin(), lab.startConverter(MANAGED)]);
    const { client } = await startLaptop({ connectSocket: (remote) => lab.laptop.connect(remote) });
    await client.join(linkIn(await admin(lab, 'invite', 'laptop')));
    const requestFor = (port: number) => ({ connect: { peer: { address: ORIGIN, port }, options: [] } });
    const errorFor = async (port: number, cookie: Uint8Array | undefined) => {
      const socket = await lab.laptop.connect(CONVERTER_CONFIG.listen[0]!);
      socket.write(encodeMessage({ ...requestFor(port), cookie }));
      const reply = decodeMessage((await once(socket, 'data'))[0]);
      return 'message' in reply ? reply.message.error?.code : reply.kind;
    };
    const [used, fresh] = [1, 2].map(() => client.makeCookie(cookieBinding(requestFor(PORTS.http))));
    expect(await errorFor(PORTS.http, used)).toBeUndefined();
    expect(await errorFor(PORTS.http, used)).toBe(NOT_AUTHORIZED);
    expect(await errorFor(PORTS.digest, fresh)).toBe(NOT_AUTHORIZED);
    expect(await errorFor(PORTS.http, undefined)).toBe(NOT_AUTHORIZED);
    expect(await errorFor(PORTS.http, fresh)).toBeUndefined();
  }));

test('a policy applies and locks with connections open, no bad one undoes it, and revocation ends them', () =>
  withLab({}, async (lab) => {
    await enrolled(lab);
    expect((await lab.download(1000)).peer).toBe(CONVERTER);
    const open = await lab.dial({ timeoutMs: 100_000 });
    const closed = new Promise((resolve) => open.resume().once('close', resolve));
    await push(lab, '{ "mode": "redundant" }');
    await push(lab, '\ufeff{ "mode": "failover", /* to save data */ }');
    await until(async () => expect(await lab.status()).toMatchObject({ mode: 'failover', enrolment: { policy: 2 } }));
    await expect(lab.cli(['mode', 'bond'])).rejects.toThrow('locked');
    await expect(push(lab, '{ "mode": "fastest" }')).rejects.toMatchObject({ status: 2 });

    const registry = new Registry(join(lab.home('converter'), 'management'));
    const refusal = () => registry.reports.read(registry.devices.names()[0]!)?.refusal;
    await registry.policies.create('3', signPolicy({ number: 3, settings: { mode: 'bond' } }, generateSigningKey()));
    await until(() => expect(refusal()).toContain('signature'));
    await registry.policies.create('4', registry.policies.read('1')!);
    await until(() => expect(refusal()).toContain('has had a later one'));
    expect(await admin(lab, 'devices')).toMatch(/laptop +online +2 \(behind\)[^]*Policy 1 was refused/);
    expect((await lab.status()).mode).toBe('failover');
    expect(open.readyState).toBe('open');

    await admin(lab, 'revoke', 'laptop');
    await closed;
    await until(async () => expect((await lab.status()).enrolment?.state).toBe('revoked'));
    expect((await lab.download(1000)).peer).not.toBe(CONVERTER);
  }));

test('the management connection has TCP-AO through real NATs, and outlives its first link', () =>
  withLab({}, async (lab) => {
    const required = { extensions: { tcpAo: 'required' } };
    await enrolled(lab, required, required);
    await until(async () =>
      expect((await lab.status()).enrolment?.channel).toEqual({ protocol: 'mptcp', tcpAo: true }),
    );
    const first = (await devices(lab))[0]!.address!;
    await lab.cut(first.startsWith('198.18.1.') || first.startsWith('2001:db8:1:') ? 'wifi0' : 'cell0');
    await push(lab, '{ "mode": "redundant" }');
    // A new connection would have come from the other link's address.
    await until(async () => expect(await devices(lab)).toMatchObject([{ policy: 1, address: first }]));
  }));

test('a laptop whose connection a crashed converter has forgotten dials again without waiting to report', () =>
  withLab({}, async (lab) => {
    const { converter } = await enrolled(lab);
    await until(async () => expect((await lab.status()).enrolment?.channel?.tcpAo).toBe(true));
    const open = await lab.dial({ port: PORTS.echo });
    await converter.stop('SIGKILL');
    await lab.startConverter(MANAGED);
    await push(lab, '{ "mode": "redundant" }');
    open.resume().write('anybody there?');
    await until(async () => expect((await lab.status()).mode).toBe('redundant'));
  }));

test("a pushed incoming port is mapped only once the laptop's user has approved", () =>
  withLab({}, async (lab) => {
    await enrolled(lab, {}, { incoming: { ports: { first: 10_000, last: 10_009 } } });
    await push(lab, '{ "incoming": [{ "port": 2222 }] }');
    await until(async () => expect(await admin(lab, 'devices')).toContain('approval: incoming 127.0.0.1:2222'));
    expect(await lab.cli(['status'])).toMatch(/asks to let anyone[^]*"plait\s+approve"/);
    expect(await lab.cli(['approve'])).toContain('"plait approve --yes"');
    expect((await lab.status()).incoming).toEqual([]);

    await lab.cli(['approve', '--yes']);
    await until(async () => expect((await lab.status()).incoming).toMatchObject([{ external: `${CONVERTER}:10000` }]));
    expect(await lab.cli(['approve'])).toContain('Nothing is waiting');
  }));

test('a policy reaches links by their kind, and a name that matches nothing is shown at both ends', () =>
  withLab({}, async (lab) => {
    await enrolled(lab);
    await push(lab, '{ "linkKinds": { "cellular": { "use": "off" } }, "links": { "wwan9": { "use": "off" } } }');
    await until(async () => expect(await admin(lab, 'devices')).toContain('laptop: "links" names wwan9'));
    await until(async () => expect(await lab.cli(['status'])).toMatch(/cell0 +cellular +off[^]*names wwan9/));
    await expect(lab.cli(['link', 'cell0', 'on'])).rejects.toThrow('locked');
  }));
