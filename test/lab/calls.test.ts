// Applications' UDP on a real kernel. Loss and timing are judged in the simulator.
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.ts';
import { openCall } from './harness/call.ts';
import { CONVERTER, CONVERTER6, LINKS, ORIGIN, ORIGIN6, PORTS, waitFor, withLab } from './harness/index.ts';

needs('lab');

const ANY6 = { address: '::', port: 0 };

test('every kind of socket goes by the converter, with datagrams of any size and word of a closed port', () =>
  withLab({}, async (lab) => {
    await lab.startAll({ capture: true });
    await lab.download(1000);
    const kinds = [
      { address: ORIGIN },
      { address: ORIGIN6, local: ANY6 },
      { address: ORIGIN, local: { address: '0.0.0.0', port: 5060 } },
      { address: ORIGIN, local: { address: `${LINKS.wifi0.net4}2`, port: 0 } },
      { address: ORIGIN6, local: { address: `${LINKS.wifi0.net6}2`, port: 0 } },
      { address: ORIGIN, socks: true },
      { address: ORIGIN6, socks: true },
    ];
    for (const { address, ...options } of kinds) {
      const call = await openCall(lab, options);
      for (const size of [100, 1400, 4000, 60_000]) {
        call.send({ address, port: PORTS.mirror }, size);
        await waitFor(`the echo of ${size} bytes by ${JSON.stringify(options)}`, () => call.lost === 0);
      }
      // These come back together, and cross the capture device as one.
      for (const size of [...Array<number>(20).fill(1000), 500, 1000]) call.send({ address, port: PORTS.mirror }, size);
      await waitFor('the echoes of a burst', () => call.lost === 0);
    }
    expect((await lab.status()).flows!.map(({ route }) => route)).toEqual(kinds.map(() => 'converter'));
    expect(await lab.cli(['status'])).toMatch(/UDP FLOW.*\n.*call.*\n {2}wifi0 +active/);

    for (const [address, local, seenAs] of [
      [ORIGIN, undefined, CONVERTER],
      [ORIGIN6, ANY6, CONVERTER6],
    ] as const) {
      const [open, closed] = [lab.laptop.udp(local), lab.laptop.udp(local)];
      open.send('who', PORTS.echo, address);
      expect(String((await once(open, 'message'))[0])).toBe(seenAs);
      closed.connect(PORTS.closed, address, () => closed.send('hello'));
      expect((await once(closed, 'error'))[0]).toMatchObject({ code: 'ECONNREFUSED' });
    }

    const neighbour = lab.net.udp({ address: `${LINKS.wifi0.net4}1`, port: 9000 });
    lab.laptop.udp().send('hello', 9000, `${LINKS.wifi0.net4}1`);
    expect((await once(neighbour, 'message'))[1]).toMatchObject({ address: `${LINKS.wifi0.net4}2` });
    expect(await lab.cli(['doctor'])).toMatch(/ok +UDP +A test call/);
  }));
