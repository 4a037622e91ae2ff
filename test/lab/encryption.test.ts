// What the networks see of an enrolled laptop, with the built programs on real kernels.
import type { Socket as DatagramSocket } from 'node:dgram';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.ts';
import { serveNames } from './agent/name-server.ts';
import { enrol } from './converter/support.ts';
import { CONVERTER, fetchBytes, type Lab, LINK_NAMES, LINKS, NOBODY, ORIGIN } from './harness/index.ts';
import { CONVERT_PORT, CONVERTER6, ORIGIN6, patternBytes, PORTS, waitFor, withLab } from './harness/index.ts';

needs('lab');

const MANAGED = { clients: undefined, management: {} };
const REQUIRED = { converters: undefined, encryption: 'required' };
const GATEWAY = `${LINKS.wifi0.net4}1`;

const admin = (lab: Lab, ...args: string[]) => lab.cli(['admin', ...args], { machine: lab.converter });
const invitation = async (lab: Lab) => (await admin(lab, 'invite', 'laptop')).trim().split(/\s/).at(-1)!;
const served = (lab: Lab) =>
  waitFor('the converter to serve', async () => (await lab.download(1000)).peer === CONVERTER);
const lookUp = async (lab: Lab, name: string) =>
  (await lab.laptop.run(`getent ahostsv4 ${name} || true`)).split(' ')[0];

/** Sends datagrams until the origin says that one came from there. */
async function seenFrom(socket: DatagramSocket, expected: string | string[], origin = ORIGIN) {
  let seen = '';
  socket.on('error', () => {}).on('message', (bytes) => (seen = bytes.toString()));
  await waitFor(`a datagram from ${String(expected)}`, () => {
    socket.send('confidential', PORTS.echo, origin);
    return [expected].flat().includes(seen);
  });
}

async function push(lab: Lab, policy: object) {
  const file = join(lab.directory, 'policy.json');
  writeFileSync(file, JSON.stringify(policy));
  await admin(lab, 'push', file);
}

/** The result ends the recording, and tells whether some bytes were in it. */
async function overhear(lab: Lab) {
  const stops = await Promise.all(LINK_NAMES.map((name) => lab.record(lab.net, `${name}-net`)));
  return async () => {
    const files = await Promise.all(stops.map((stop) => stop()));
    const bytes = Buffer.concat(files.map((file) => readFileSync(file)));
    return (secrets: Record<string, string | Buffer>) =>
      Object.keys(secrets).filter((key) => bytes.includes(secrets[key]!));
  };
}

function secretsOf(lab: Lab) {
  const id = /"id": ?"([0-9a-f]{16})"/.exec(readFileSync(join(lab.home(), 'enrolment.json'), 'utf8'))![1]!;
  return {
    id,
    binaryId: Buffer.from(id, 'hex'),
    name: 'confidential',
    address: Buffer.from(ORIGIN.split('.').map(Number)),
    address6: Buffer.from('20010db8000500000000000000000002', 'hex'),
    content: patternBytes(5016).subarray(5000),
  };
}

test('no name, address, content or device id crosses a link, whether the converter is there or not', () =>
  withLab({}, async (lab) => {
    const inside = serveNames(lab.converter, { 'confidential.example.org': ORIGIN });
    serveNames(lab.net, { 'confidential.example.org': ORIGIN, 'printer.lan': GATEWAY });
    await lab.converter.overlayFile('/etc/resolv.conf', 'nameserver 127.0.0.1\n');
    await lab.laptop.overlayFile('/etc/resolv.conf', `nameserver ${GATEWAY}\nsearch lan\n`);
    await lab.laptop.overlayFile('/etc/hosts', `${ORIGIN} listed.example.org\n`);
    const [converter] = await Promise.all([lab.startConverter(MANAGED), lab.startOrigin(), lab.startHelper()]);
    await lab.cli(['join', await invitation(lab)], { uid: NOBODY });
    const stop = await overhear(lab);
    await lab.startAgent({ ...REQUIRED, capture: true }, { uid: NOBODY });
    await served(lab);

    for (const address of ['confidential.example.org', 'listed.example.org']) {
      expect((await lab.download(100_000, { address })).peer).toBe(CONVERTER);
    }
    expect((await lab.download(100_000, { socks: false })).peer).toBe(CONVERTER);
    expect(await lookUp(lab, 'confidential.example.org')).toBe(ORIGIN);
    expect(await lookUp(lab, 'confidential.example.net')).toBe('');
    await seenFrom(lab.laptop.udp(), CONVERTER);
    await seenFrom(lab.laptop.udp({ address: `${LINKS.wifi0.net4}2`, port: 5004 }), CONVERTER);
    await seenFrom(lab.laptop.udp({ address: '::', port: 0 }), CONVERTER6, ORIGIN6);
    expect((await lab.download(1000, { socks: false, address: ORIGIN6 })).peer).toBe(CONVERTER6);
    expect(await lookUp(lab, 'printer')).toBe(GATEWAY);
    expect(inside).not.toEqual([]);
    const bound = lab.laptop.connect({ address: ORIGIN, port: 80 }, { from: `${LINKS.wifi0.net4}2` });
    await expect(bound).rejects.toMatchObject({ code: 'ECONNREFUSED' });
    await expect(lab.dial({ address: GATEWAY, port: 53 })).rejects.toMatchObject({ code: 2 });
    await expect(lab.cli(['pause'])).rejects.toThrow('cannot pause');
    await waitFor('the management connection', async () => (await lab.status()).enrolment?.state === 'connected');
    expect(await lab.status()).toMatchObject({
      encryption: { state: 'all' },
      links: [{ encrypted: true }, { encrypted: true }],
    });

    await converter.stop('SIGKILL');
    for (const socks of [true, false]) await expect(lab.download(1000, { socks })).rejects.toThrow(/SOCKS|refused/);
    expect(await lookUp(lab, 'confidential.example.org')).toBe('');
    lab.laptop
      .udp()
      .on('error', () => {})
      .send('confidential', 7, ORIGIN);
    expect(await lab.cli(['status'])).toMatch(/^Blocked/);
    await lab.startConverter(MANAGED);
    await served(lab);
    expect(await lookUp(lab, 'confidential.example.org')).toBe(ORIGIN);

    const shown = await stop();
    expect(shown({ ...secretsOf(lab), lan: 'printer' })).toEqual(['lan']);
  }));

test('both links are bonded in TCP where UDP is blocked, until the laptop is revoked', () =>
  withLab({ wifi0: { mbit: 10, rttMs: 10 }, cell0: { mbit: 10, rttMs: 20 } }, async (lab) => {
    await lab.middlebox('iifname { "wifi0-net", "cell0-net" } meta l4proto udp drop');
    await lab.startAll({ ...REQUIRED, capture: true }, MANAGED);
    expect(await lab.cli(['join', await invitation(lab)])).not.toContain('cannot be reached');
    const stop = await overhear(lab);
    await served(lab);
    await lab.upload(1_000_000);
    const socket = await lab.dial({ timeoutMs: 120_000 });
    await waitFor('both links to carry their share', async () => {
      await fetchBytes(socket, 500_000);
      return lab.smallerShare() > 0.3;
    });
    expect((await lab.status()).links.map(({ transportReason }) => transportReason)).toEqual(
      LINK_NAMES.map(() => expect.stringContaining('travel in TCP')),
    );
    const call = lab.laptop.udp();
    await seenFrom(call, CONVERTER);
    await lab.cut('wifi0');
    await fetchBytes(socket, 200_000);
    await seenFrom(call, CONVERTER);
    expect((await stop())(secretsOf(lab))).toEqual([]);

    await admin(lab, 'revoke', 'laptop');
    await waitFor('the revocation', async () => (await lab.status()).enrolment?.state === 'revoked');
    await expect(fetchBytes(socket, 1000)).rejects.toThrow(/ECONNRESET|closed/);
    await expect(lab.download(1000)).rejects.toMatchObject({ code: 2 });
  }));

test('tunnels lead to either of two balanced nodes, bond there, and go on when one is lost', () =>
  withLab({}, async (lab) => {
    const [SHARED, SECOND] = ['192.0.2.100', '198.51.101.2'];
    const second = await lab.addServer('second', SECOND, '2001:db8:d::2');
    const startNode = async (machine: typeof second, address: string) => {
      await machine.run(`ip address add ${SHARED}/32 dev lo`);
      await machine.overlayFile('/etc/hosts', `${ORIGIN} confidential.example.org\n`);
      const listen = [
        { address: SHARED, port: CONVERT_PORT, balanced: true },
        { address, port: CONVERT_PORT },
      ];
      const management = { directory: join(lab.directory, 'shared') };
      return lab.startConverter({ listen, clients: undefined, management }, { machine });
    };
    const [first] = await Promise.all([
      startNode(lab.converter, CONVERTER),
      startNode(second, SECOND),
      // The two links reach different nodes.
      lab.net.run(`ip route add ${SHARED} via ${CONVERTER}
        ip route add ${SHARED} via ${SECOND} table 100; ip rule add iif cell0-net table 100`),
      lab.startOrigin(),
    ]);
    await lab.startAgent({ ...REQUIRED, capture: true });
    await enrol(lab);
    const stop = await overhear(lab);
    const target = { address: 'confidential.example.org' };
    const socket = await waitFor('a node to serve', () => lab.dial(target));
    await waitFor('an encrypted subflow on each link', async () => {
      await fetchBytes(socket, 100_000);
      const { subflows } = (await lab.status()).connections.at(-1)!;
      const active = subflows.filter(({ encrypted, state }) => encrypted && state === 'active');
      return new Set(active.map(({ link }) => link)).size === 2;
    });
    await seenFrom(lab.laptop.udp(), [CONVERTER, SECOND]);

    await first.stop('SIGKILL');
    await lab.net.run(`ip route replace ${SHARED} via ${SECOND}`);
    await waitFor('the other node to serve', async () => (await lab.download(1000, target)).peer === SECOND);
    await seenFrom(lab.laptop.udp(), SECOND);
    expect((await stop())(secretsOf(lab))).toEqual([]);
  }));

test('a laptop that joined without keys gets them, and a pushed "required" moves its connections into tunnels', () =>
  withLab({}, async (lab) => {
    await Promise.all([lab.startConverter(MANAGED), lab.startOrigin()]);
    await lab.cli(['join', await invitation(lab)]);
    const file = join(lab.home(), 'enrolment.json');
    const stored = readFileSync(file, 'utf8');
    writeFileSync(file, stored.replace(/"sessionKey": ?"[^"]+",/, ''));
    expect(readFileSync(file, 'utf8')).not.toBe(stored);
    await lab.startAgent({ converters: undefined });
    await waitFor('a session for each link', async () => (await lab.status()).counters.udpHandshakes! >= 2);
    expect((await lab.status()).encryption).toMatchObject({ setting: 'auto', state: 'some' });
    const socket = await lab.dial();
    await fetchBytes(socket, 100_000);
    expect((await lab.status()).connections[0]!.subflows[0]).toMatchObject({ transport: 'tun', encrypted: false });

    await push(lab, { encryption: 'required' });
    await waitFor('the policy', async () => (await lab.status()).encryption?.state === 'proxy');
    const stop = await overhear(lab);
    await fetchBytes(socket, 100_000);
    expect((await stop())(secretsOf(lab))).toEqual([]);
    expect((await lab.status()).locked).toContainEqual({ path: ['encryption'], origin: 'pushed', locked: true });

    await push(lab, { encryption: 'off' });
    await waitFor('the next policy', async () => (await lab.status()).encryption?.state === 'none');
    await fetchBytes(socket, 100_000);
    await push(lab, { encryption: 'required' });
    await waitFor('the last policy', async () => (await lab.status()).encryption?.state === 'proxy');
    await lab.cli(['leave']);
    expect(await admin(lab, 'devices')).toMatch(/laptop +left/);
  }));
