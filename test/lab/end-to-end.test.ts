// The main job: an application's bytes cross two links and a converter, with Plait or the kernel at either end.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { needs } from '../support/needs.ts';
import { CONVERT_PORT, CONVERTER, GREETING, type Lab, NOBODY, ORIGIN, ORIGIN6, PORTS } from './harness/index.ts';
import { patternDigest, readBytes, waitFor, withLab } from './harness/index.ts';

needs('lab');

const SHAPE = { mbit: 30, rttMs: 10 };
const EVEN = { wifi0: SHAPE, cell0: SHAPE };
const OVER_TUN = { transport: 'tun' };

/** Goes on until each link has carried a megabyte more, however long a busy machine makes that. */
async function expectBonding(lab: Lab, transfer: () => Promise<unknown>) {
  const before = lab.carried();
  const bonded = () => Math.min(lab.carried().wifi0 - before.wifi0, lab.carried().cell0 - before.cell0) > 1e6;
  for (let round = 0; round < 25 && !bonded(); round++) await transfer();
  expect(bonded()).toBe(true);
}

describe('curl', () => {
  needs('curl');

  test('fetches over both links, and stopping leaves nothing on either host', () =>
    withLab(EVEN, async (lab) => {
      const state = () => Promise.all([lab.laptop.networkState(), lab.converter.networkState()]);
      const before = await state();
      const { agent, converter } = await lab.startAll({ ...OVER_TUN, capture: true });
      const file = join(lab.directory, 'download');
      await expectBonding(lab, async () => {
        const head = await lab.laptop.run(
          `curl -sS -m 60 --socks5 127.0.0.1:1080 -D - -o ${file} http://${ORIGIN}/bytes/4000000`,
        );
        expect(head).toContain(`X-Peer: ${CONVERTER}`);
        expect(createHash('sha256').update(readFileSync(file)).digest('hex')).toBe(patternDigest(4_000_000));
      });
      expect(await Promise.all([agent.stop(), converter.stop()])).toEqual([0, 0]);
      expect(await state()).toEqual(before);
    }));
});

test.each(['converter', 'laptop'] as const)("bonds both ways with the kernel's MPTCP on the %s", (kernel) =>
  withLab(EVEN, async (lab) => {
    await Promise.all([lab.startOrigin(), kernel === 'converter' ? lab.startKernelConverter() : lab.startConverter()]);
    await (kernel === 'laptop' ? lab.startKernelAgent() : lab.startAgent(OVER_TUN));
    await expectBonding(lab, () => lab.download(4_000_000));
    await expectBonding(lab, () => lab.upload(4_000_000));
    expect(lab[kernel].mptcpComplaints()).toEqual({});
  }),
);

test('serves a server that speaks first, IPv6, a half-closed upload and a refusal, with coalesced packets', () =>
  withLab({}, async (lab) => {
    await lab.startAll(OVER_TUN);
    expect(String(await readBytes(await lab.dial({ port: PORTS.greeting }), GREETING.length))).toBe(GREETING);
    await lab.download(30_000_000, { address: ORIGIN6 });
    await lab.upload(30_000_000);
    await expect(lab.dial({ port: PORTS.closed })).rejects.toMatchObject({ code: 5 });
  }));

describe('tshark', () => {
  needs('tcpdump', 'tshark');

  test('dissects a connection as MPTCP, with nothing malformed', () =>
    withLab(EVEN, async (lab) => {
      await lab.startAll(OVER_TUN);
      const stop = await lab.record(lab.net, 'any', `tcp port ${CONVERT_PORT} and inbound`);
      await expectBonding(lab, () => lab.download(4_000_000));
      const file = await stop();
      const packets = await lab.tshark(file, 'tcp', ['tcp.options.mptcp.subtype', '_ws.expert.message']);
      const subtypes = new Set(packets.flatMap((line) => line.split('\t')[0]!.split(',')));
      // MP_CAPABLE, MP_JOIN and DSS.
      expect([...subtypes]).toEqual(expect.arrayContaining(['0', '1', '2']));
      expect(await lab.tshark(file, '_ws.malformed || _ws.expert.severity == error')).toEqual([]);
    }));
});

test("an ordinary user's agent captures through the helper, and the laptop works at once when either is killed", () =>
  withLab({}, async (lab) => {
    const [helper] = await Promise.all([lab.startHelper(), lab.startConverter(), lab.startOrigin()]);
    const agent = await lab.startAgent({ ...OVER_TUN, capture: true }, { uid: NOBODY });
    const peer = async () => (await lab.download(100_000, { socks: false })).peer;
    expect(await peer()).toBe(CONVERTER);

    await helper.stop('SIGKILL');
    await waitFor('capture to end', async () => !(await lab.laptop.run('ip link')).includes('plait'));
    expect(await peer()).not.toBe(CONVERTER);
    await lab.startHelper();
    await waitFor('capture to resume', async () => (await peer()) === CONVERTER, 60_000);

    await agent.stop('SIGKILL');
    expect(await peer()).not.toBe(CONVERTER);
  }));
