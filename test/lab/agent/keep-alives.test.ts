// The kernel's keep-alives, from a captured application to a kernel server.
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { expect, test } from 'vitest';
import { setKeepAliveProbes } from '../../../src/host/linux/sockets.ts';
import { needs } from '../../support/needs.ts';
import { type Lab, ORIGIN, PORTS, waitFor, withLab } from '../harness/index.ts';
import { countAtRouter } from '../linux/probe.ts';

needs('lab');

async function idleApplication(lab: Lab): Promise<Socket> {
  const socket = await lab.dial({ port: PORTS.echo, socks: false });
  socket.write('?');
  await once(socket, 'data');
  socket.setKeepAlive(true, 1000);
  setKeepAliveProbes((socket as unknown as { _handle: { fd: number } })['_handle'].fd, 1, 2);
  return socket;
}

test('they cross the converter, change no byte, and end the connection once the server has gone', () =>
  withLab({}, async (lab) => {
    await lab.startAll({ capture: true });
    const socket = await idleApplication(lab);
    const probes = await countAtRouter(lab, `ip daddr ${ORIGIN} tcp dport ${PORTS.echo}`);
    await waitFor('probes at the server', async () => (await probes()) >= 2);
    socket.write('!');
    expect(String(await once(socket, 'data'))).toBe('!');
    await lab.origin.nft('table inet gone { chain in { type filter hook input priority 0; policy drop; }; }');
    expect(await once(socket, 'error')).toMatchObject([{ code: 'ETIMEDOUT' }]);
  }));

test('on an ordinary socket the kernel is set to probe in their place', () =>
  withLab({}, async (lab) => {
    await lab.startAll({ capture: true, rules: [{ network: `${ORIGIN}/32`, route: 'direct' }] });
    await idleApplication(lab);
    const probing = async () => (await lab.laptop.run(`ss -Htno dst ${ORIGIN}`)).match(/keepalive/g)?.length;
    await waitFor("the agent's socket to probe too", async () => (await probing()) === 2);
    expect((await lab.status()).connections).toMatchObject([{ route: 'direct' }]);
  }));
