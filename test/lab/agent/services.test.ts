import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { expect, test } from 'vitest';
import { needs } from '../../support/needs.ts';
import {
  CONVERTER,
  fetchBytes,
  LINKS,
  NOBODY,
  ORIGIN,
  PORTS,
  readBytes,
  SOCKS,
  waitFor,
  withLab,
} from '../harness/index.ts';

needs('lab');

test('an enrolled agent and its converter agree on every extension', () =>
  withLab({}, async (lab) => {
    await lab.startAll(
      { converters: undefined, trustedLinks: ['cell0'] },
      { clients: undefined, management: { port: 5125 } },
    );
    const invitation = await lab.cli(['admin', 'invite', 'laptop'], { machine: lab.converter });
    await lab.cli(['join', invitation.trim().split(/\s/).at(-1)!]);
    // A connection goes direct until the new converter has answered.
    const socket = await waitFor('the converter to be used', async () => {
      const candidate = await lab.dial();
      if ((await fetchBytes(candidate, 1)).peer === CONVERTER) return candidate;
      candidate.destroy();
      return undefined;
    });
    const connection = await waitFor('a trusted subflow', async () => {
      await fetchBytes(socket, 200_000);
      return (await lab.status()).connections.find(({ subflows }) => subflows.some(({ trusted }) => trusted));
    });
    expect(connection.extensions!.toSorted()).toEqual([
      'authentication',
      'controlStream',
      'inactivityTimer',
      'trustedPaths',
    ]);
    expect(connection.subflows.filter(({ trusted }) => trusted).map(({ link }) => link)).toEqual(['cell0']);
  }));

test("the proxy's UDP goes direct, over a link that may be used", () =>
  withLab({}, async (lab) => {
    await Promise.all([lab.startOrigin(), lab.startAgent({ converters: [] })]);
    const control = await lab.laptop.connect(SOCKS);
    control.write(Buffer.of(5, 1, 0, 5, 3, 0, 1, 0, 0, 0, 0, 0, 0));
    const relayPort = (await readBytes(control, 12)).readUInt16BE(10);
    const header = Buffer.of(0, 0, 0, 1, ...ORIGIN.split('.').map(Number), 0, PORTS.echo);
    const socket = lab.laptop.udp();
    const seenFrom = () =>
      waitFor('an echo', async () => {
        socket.send(Buffer.concat([header, Buffer.from('ping')]), relayPort, SOCKS.address);
        const [reply] = await once(socket, 'message', { signal: AbortSignal.timeout(2000) });
        return String(reply.subarray(header.length));
      });
    expect(await seenFrom()).toContain(LINKS.wifi0.nat);
    await lab.cli(['link', 'wifi0', 'off']);
    await waitFor('the other link', async () => (await seenFrom()).includes(LINKS.cell0.nat));
  }));

test('another account can neither read nor control the agent, even if its home is left open', () =>
  withLab({}, async (lab) => {
    await lab.startAgent({ converters: [] });
    chmodSync(lab.home(), 0o755);
    for (const command of [['status'], ['mode', 'redundant']]) {
      const stranger = lab.laptop.spawn([...lab.plaitCommand, ...command], {
        uid: NOBODY,
        env: { PLAIT_HOME: lab.home() },
      });
      expect(await stranger.exited).toBe(1);
      expect(stranger.stderr).toMatch(/another user|permission/i);
    }
    expect((await lab.status()).mode).toBe('bond');
  }));
