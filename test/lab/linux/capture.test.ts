// What capture takes from the kernel, what it leaves, and what is left of it after each kind of death.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import type { Endpoint } from '../../../src/packet/address.ts';
import { needs } from '../../support/needs.ts';
import { CONVERTER, fetchBytes, type Lab, LINKS, NOBODY, ORIGIN, ORIGIN6, PORTS } from '../harness/index.ts';
import { waitFor, withLab } from '../harness/index.ts';
import { Probe, RESET, SYN } from './probe.ts';

needs('lab');

async function capturing(lab: Lab, uid?: number) {
  const probe = await Probe.start(lab, { uid });
  await probe.call('use', 'wifi0', 'cell0');
  await probe.call('capture', { rejectQuic: true, exempt: [CONVERTER] });
  return probe;
}

/** The answer to one datagram from an application, or the code of its error. */
async function askUdp(lab: Lab, { address, port }: Endpoint) {
  const socket = lab.laptop.udp({ address: address.includes(':') ? '::' : '0.0.0.0', port: 0 });
  return new Promise<string | undefined>((resolve) => {
    const fail = (error: NodeJS.ErrnoException | null) => error && resolve(error.code);
    socket.on('message', (answer) => resolve(String(answer))).on('error', fail);
    socket.connect(port, address, () => socket.send('?', fail));
  });
}

async function expectOrdinaryNetworking(lab: Lab) {
  expect((await lab.download(1000, { socks: false })).peer).toBe(LINKS.wifi0.nat);
  expect((await lab.download(1000, { socks: false, address: ORIGIN6 })).peer).toBe('2001:db8:1::2');
  expect(await askUdp(lab, { address: ORIGIN, port: PORTS.echo })).toBe(LINKS.wifi0.nat);
}

test('new TCP to the Internet is captured, and nothing else', () =>
  withLab({}, async (lab) => {
    await lab.startOrigin();
    const earlier = await Promise.all([ORIGIN, ORIGIN6].map((address) => lab.dial({ socks: false, address })));
    const before = await lab.laptop.networkState();
    const probe = await capturing(lab);
    for (const address of [ORIGIN, ORIGIN6]) {
      await expect(lab.dial({ socks: false, address, timeoutMs: 50 })).rejects.toThrow('timed out');
      await probe.hears(`capture ${SYN}`);
      await probe.call('peerSeenOverTcp', { address, port: PORTS.http });
      await probe.call('peerSeenOverTcp', { address, port: PORTS.http }, 'cell0');
    }
    for (const socket of earlier) await fetchBytes(socket, 1000);
    for (const address of ['127.0.0.1', '::1', '192.168.1.1', '2001:db8:1::1', CONVERTER]) {
      await expect(lab.dial({ socks: false, address, port: PORTS.closed })).rejects.toThrow('refused');
    }
    lab.laptop.listen(22, () => {});
    await lab.origin.connect({ address: '2001:db8:1::2', port: 22 });
    await lab.origin.connect({ address: '192.168.1.2', port: 22 });
    expect(await askUdp(lab, { address: ORIGIN, port: PORTS.echo })).toBe(LINKS.wifi0.nat);
    expect(await probe.call('heard')).toEqual([]);

    await expect(capturing(lab)).rejects.toThrow('Another Plait agent is capturing');
    await lab.laptop.programs.at(-1)!.stop();
    await probe.call('stopCapture');
    await expectOrdinaryNetworking(lab);
    await probe.call('close');
    expect(await lab.laptop.networkState()).toEqual(before);
  }));

test('QUIC is turned away, except to the LAN and from the agent', () =>
  withLab({}, async (lab) => {
    for (const machine of [lab.origin, lab.net]) {
      const server = machine.udp({ address: '::', port: 443 });
      server.on('message', (_, { address, port }) => server.send('hello', port, address));
    }
    const probe = await capturing(lab);
    const quic = { address: ORIGIN, port: 443 };
    expect(await askUdp(lab, quic)).toMatch(/EPERM|ECONNREFUSED/);
    expect(await askUdp(lab, { ...quic, address: ORIGIN6 })).toMatch(/EPERM|ECONNREFUSED/);
    expect(await askUdp(lab, { ...quic, address: '192.168.1.1' })).toBe('hello');
    expect(await probe.call('peerSeenOverUdp', quic, 'wifi0')).toBe('hello');
    await probe.call('capture', { rejectQuic: false });
    expect(await askUdp(lab, quic)).toBe('hello');
  }));

test('UDP moves to the link that works, and a kill moves it and DNS back', () =>
  withLab({}, async (lab) => {
    const before = await lab.laptop.networkState();
    const [probe] = await Promise.all([capturing(lab), lab.startOrigin()]);
    const dns = { address: '192.168.1.1', port: 53 };
    const server = lab.net.udp(dns);
    server.on('message', (_, from) => server.send(dns.address, from.port, from.address));
    await probe.call('capture', { rejectQuic: false, direct: { name: 'cell0' }, answerDns: ['wifi0'] });
    expect(await askUdp(lab, { address: ORIGIN, port: PORTS.echo })).toBe(LINKS.cell0.nat);
    expect(await askUdp(lab, { address: ORIGIN6, port: PORTS.echo })).toBe('2001:db8:2::2');
    expect(await probe.call('peerSeenOverUdp', dns, 'wifi0')).toBe('192.168.1.1');

    await probe.program.stop('SIGKILL');
    await expectOrdinaryNetworking(lab);
    expect(await askUdp(lab, dns)).toBe('192.168.1.1');
    const next = await Probe.start(lab);
    await next.call('use');
    await next.call('close');
    expect(await lab.laptop.networkState()).toEqual(before);
  }));

test('a kill while capture is being set up or taken down blocks nothing', () =>
  withLab({}, async (lab) => {
    await lab.startOrigin();
    for (const delayMs of [3, 15, 60]) {
      const probe = await Probe.start(lab);
      await probe.call('use', 'wifi0');
      const settings = { rejectQuic: true, direct: { name: 'cell0' }, answerDns: ['wifi0'] };
      const work = Promise.allSettled([
        probe.call('capture', settings),
        probe.call('stopCapture'),
        probe.call('capture', settings),
      ]);
      await sleep(delayMs);
      await Promise.all([probe.program.stop('SIGKILL'), work]);
      await expectOrdinaryNetworking(lab);
    }
  }));

describe('through the helper', () => {
  test("an ordinary user's agent steers and captures, and its death leaves nothing", () =>
    withLab({}, async (lab) => {
      const before = await lab.laptop.networkState();
      await lab.startHelper();
      const probe = await capturing(lab, NOBODY);
      expect(await probe.call('privilege')).toBe('helper');
      await probe.call('send', 'cell0', { address: ORIGIN, port: PORTS.closed });
      await probe.hears(`cell0 ${RESET}`);
      await expect(lab.dial({ socks: false, timeoutMs: 50 })).rejects.toThrow('timed out');
      await probe.hears(`capture ${SYN}`);

      const stranger = await Probe.start(lab, { uid: NOBODY - 1 });
      expect(await stranger.call('privilege')).toBe('none');
      await expect(stranger.call('use', 'wifi0')).rejects.toThrow('not set up for you');

      await probe.program.stop('SIGKILL');
      await expect.poll(() => lab.laptop.networkState(), { timeout: 20_000 }).toEqual(before);
    }));

  test("one person's agent neither sees nor changes another's traffic", () =>
    withLab({}, async (lab) => {
      const [owner, other] = [1000, 1001];
      await Promise.all([lab.startHelper(owner), lab.startOrigin()]);
      for (const port of [53, 443]) {
        const server = lab.origin.udp({ address: '::', port });
        server.on('message', (_, from) => server.send(from.address.replace('::ffff:', ''), from.port, from.address));
      }
      const probe = await capturing(lab, owner);
      await probe.call('capture', { rejectQuic: true, direct: { name: 'cell0' }, answerDns: ['wifi0'] });
      const script = (uid: number, text: string) => lab.laptop.spawn(['bash', '-ec', text], { uid }).result();
      const ask = (address: string, port: number) => `exec 3<>/dev/udp/${address}/${port}; echo >&3`;

      for (const [address, source] of [
        [ORIGIN, LINKS.wifi0.nat],
        [ORIGIN6, '2001:db8:1::2'],
      ]) {
        await script(other, `exec 3<>/dev/tcp/${address}/${PORTS.http}`);
        for (const port of [53, 443]) expect(await script(other, `${ask(address, port)}; dd count=1 <&3`)).toBe(source);
      }
      expect(await probe.call('heard')).toEqual([]);

      // The system's accounts are taken, since one of them runs the resolver.
      for (const uid of [owner, 0]) {
        await script(uid, ask(ORIGIN, 53));
        await probe.hears('capture udp 53');
      }
      await probe.call('capture', { rejectQuic: false });
      await script(owner, ask(ORIGIN, 53));
      expect(await probe.hears('capture udp answer')).toContain('capture udp 53');
    }));

  test('a helper that an upgrade left behind is named, with the remedy', () =>
    withLab({}, async (lab) => {
      await (await lab.script(lab.laptop, new URL('old-helper-program.ts', import.meta.url))).printed('ready');
      const probe = await Probe.start(lab, { uid: NOBODY });
      // So the agent tries it, and reports the refusal.
      expect(await probe.call('privilege')).toBe('helper');
      await expect(probe.call('use', 'wifi0')).rejects.toThrow(
        'from another release of Plait. Run "sudo plait setup" again',
      );
    }));

  test("the helper's death ends capture, and its next start clears what was left", () =>
    withLab({}, async (lab) => {
      const before = await lab.laptop.networkState();
      const [helper] = await Promise.all([lab.startHelper(), lab.startOrigin()]);
      const probe = await capturing(lab, NOBODY);
      await helper.stop('SIGKILL');
      expect(await waitFor('the loss', () => probe.call('lost'))).toBe('The helper has stopped.');
      await expectOrdinaryNetworking(lab);
      await lab.startHelper();
      expect(await lab.laptop.networkState()).toEqual(before);
    }));

  test('a worker thread that is terminated leaves nothing, and the next one starts afresh', () =>
    withLab({}, async (lab) => {
      const before = await lab.laptop.networkState();
      await lab.startHelper();
      const probe = await Probe.start(lab, { uid: NOBODY });
      for (let round = 0; round < 2; round++) {
        await probe.call('captureOnWorker');
        expect(await lab.laptop.networkState()).not.toEqual(before);
        await probe.call('terminateWorker');
        await expect.poll(() => lab.laptop.networkState(), { timeout: 20_000 }).toEqual(before);
      }
    }));
});
