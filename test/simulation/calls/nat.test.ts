// The converter as a NAT (RFC 4787), and its controls.
import { expect, test } from 'vitest';
import { DEFAULT_UDP } from '../../../src/config/converter-udp.ts';
import { DATAGRAMS_TYPE } from '../../../src/convert/datagram-offer.ts';
import { encodeMessage } from '../../../src/convert/message.ts';
import { accessPolicy } from '../../../src/converter/access.ts';
import { decodeFrame, encodeControl, encodeDataHeader } from '../../../src/datagram/wire.ts';
import type { Endpoint } from '../../../src/packet/address.ts';
import { trainOf } from '../../../src/transport/udp/socket.ts';
import { CONVERTER, SERVER } from '../agent/bench.ts';
import type { Application } from '../../support/udp-application.ts';
import { type CallBench, ECHO, OTHER_ECHO, withCalls } from './bench.ts';

const udp = (change: Partial<typeof DEFAULT_UDP>) => ({ udp: { ...DEFAULT_UDP, ...change } });
const routes = (bench: CallBench) => bench.status().flows!.map(({ route }) => route);

async function publicEndpoint(bench: CallBench, socket: Application, server = ECHO): Promise<Endpoint> {
  let seen: Endpoint | undefined;
  bench.onEchoed = (_, from) => (seen = from);
  socket.send(server);
  await bench.run(200);
  return seen!;
}

test('a socket has one public port for every peer, and for five idle minutes', () =>
  withCalls({}, async (bench) => {
    const socket = bench.socket();
    const first = await publicEndpoint(bench, socket);
    expect(first.address).toBe(CONVERTER.address);
    await bench.run(290_000);
    expect(await publicEndpoint(bench, socket, OTHER_ECHO)).toEqual(first);
    expect(await publicEndpoint(bench, bench.socket())).not.toEqual(first);
    await bench.run(320_000);
    expect(bench.mappingEvents).toEqual(['map', 'map', 'unmap', 'unmap']);
    expect(bench.datagrams.usage()).toEqual({ sessions: 0, paths: 0, mappings: 0 });
  }));

test.each(['address', 'none'] as const)('with filtering by %s, a mapping hears whom it should', (filtering) =>
  withCalls({ policy: udp({ filtering }) }, async (bench) => {
    const socket = bench.socket();
    const external = await publicEndpoint(bench, socket);
    socket.others = [];
    await bench.run(60_000);
    for (const address of [SERVER, '203.0.113.99']) {
      bench.udp.open(bench.serverLink, address, 9).send(trainOf(Buffer.from('hello')), external);
    }
    await bench.run(200);
    const heard = socket.others.map(({ from }) => from.address);
    expect(heard).toEqual(filtering === 'none' ? [SERVER, '203.0.113.99'] : [SERVER]);
  }),
);

test.each([true, false])('with hairpin %s, two mappings reach each other or are refused', (hairpin) =>
  withCalls({ policy: { hairpin } }, async (bench) => {
    const [one, other] = [bench.socket(), bench.socket()];
    const [ofOne, ofOther] = [await publicEndpoint(bench, one), await publicEndpoint(bench, other)];
    one.others = [];
    other.others = [];
    one.sendRaw(ofOther, Buffer.from('knock'));
    await bench.run(100);
    other.sendRaw(ofOne, Buffer.from('hello'));
    await bench.run(200);
    expect(one.others).toEqual(hairpin ? [{ from: ofOther, payload: Buffer.from('hello') }] : []);
    expect(other.failures).toEqual(hairpin ? [] : ['prohibited']);
  }),
);

test('a closed port and a banned destination each reach the application once, and end no mapping', () =>
  withCalls({ policy: { destinations: ({ port }) => port !== OTHER_ECHO.port } }, async (bench) => {
    const socket = bench.socket();
    const first = await publicEndpoint(bench, socket);
    expect(await publicEndpoint(bench, socket, { address: SERVER, port: 9 })).toBeUndefined();
    expect(await publicEndpoint(bench, socket, OTHER_ECHO)).toBeUndefined();
    expect(socket.failures).toEqual(['refused', 'prohibited']);
    expect(await publicEndpoint(bench, socket)).toEqual(first);
  }));

test('past its quota a new flow goes direct, and the others stay', () =>
  withCalls({ policy: udp({ mappingsPerClient: 1 }) }, async (bench) => {
    const first = bench.socket().start(ECHO);
    await bench.run(500);
    const second = bench.socket().start(ECHO);
    await bench.run(20_000);
    expect(routes(bench)).toEqual(['converter', 'direct']);
    expect([first.lost < 3, second.lost < 6]).toEqual([true, true]);
  }));

test.each([udp({ enabled: false }), { access: accessPolicy({ allow: [] }) }])(
  'a reload that no longer allows a call ends its mapping, and it goes on direct: %#',
  (policy) =>
    withCalls({}, async (bench) => {
      const call = bench.socket().start(ECHO);
      await bench.run(500);
      bench.configure(policy);
      await bench.run(15_000);
      expect([bench.datagrams.usage().mappings, routes(bench)]).toEqual([0, ['direct']]);
      expect(call.lost * 20).toBeLessThan(1000);
    }),
);

test('a drain waits for a call, and takes no new flow', () =>
  withCalls({}, async (bench) => {
    const call = bench.socket().start(ECHO);
    await bench.run(500);
    let drained = false;
    bench.datagrams.drain(() => (drained = true));
    bench.socket().start(ECHO);
    await bench.run(30_000);
    expect([drained, routes(bench)]).toEqual([false, ['converter', 'direct']]);
    call.stop();
    await bench.until(() => drained, 16_000);
    expect(call.lost).toBe(0);
  }));

/** A client that writes its own frames. */
function rawClient(bench: CallBench, { address = '198.18.9.9', id = 1, proven = true } = {}) {
  const answers: Buffer[] = [];
  const tunnel = {
    id: Buffer.alloc(8, id),
    local: CONVERTER,
    source: { address, port: 1 },
    device: undefined,
    proven,
    room: 1400,
    send: (head: Uint8Array, payload = new Uint8Array()) => void answers.push(Buffer.concat([head, payload])),
    flush() {},
    vouch() {},
  };
  const send = (frame: Buffer) => bench.datagrams.handleFrame(tunnel, frame, 0, frame.length);
  const session = Buffer.alloc(12, id);
  const attach = (cookie?: Buffer) => {
    const extensions = new Map([[DATAGRAMS_TYPE, Buffer.concat([session, tunnel.id])]]);
    const plan = { serial: 0, mode: 'bond', paths: [{ id: 0, role: 'active' }] } as const;
    const request = encodeMessage({ info: true, extensions, cookie });
    return encodeControl({ type: 'attach', path: 0, generation: 1, session, firstSequence: 0, plan, request });
  };
  const data = (flow: number) => {
    const flags = { copy: false, bulk: false, ordered: false, index: 0, count: 1 };
    return Buffer.concat([encodeDataHeader({ number: flow, flow, sequence: 0, peer: ECHO, ...flags }), Buffer.of(1)]);
  };
  const heard = () => answers.map((answer) => decodeFrame(answer, 0, answer.length)!);
  return { send, attach, data, answers, heard };
}

test('a stranger is relayed nothing, and is answered with less than it sent', () =>
  withCalls({ policy: { access: accessPolicy({ allow: ['198.18.1.0/24'] }) } }, async (bench) => {
    const { send, attach, data, answers } = rawClient(bench);
    const frames = [data(1), attach(), data(1)];
    frames.forEach(send);
    expect(answers.map(({ length }, at) => length < frames[at]!.length)).toEqual([true, true, true]);
    expect(bench.datagrams.usage()).toEqual({ sessions: 0, paths: 0, mappings: 0 });
  }));

test('addresses that may be spoofed get few mappings, and lose them soon', () =>
  withCalls({ policy: udp({ mappings: 800 }) }, async (bench) => {
    for (let id = 1; id <= 30; id++) {
      const { send, attach, data } = rawClient(bench, { address: `198.18.9.${id}`, id, proven: false });
      send(attach());
      for (let flow = 1; flow <= 40; flow++) send(data(flow));
    }
    expect(bench.datagrams.usage().mappings).toBe(10);
    await bench.run(10_001);
    expect(bench.datagrams.usage()).toEqual({ sessions: 0, paths: 0, mappings: 0 });
  }));

test("a device's attachment is good in its own tunnel alone, and ends with its revocation", () => {
  const verifyCookie = () => ({ ok: true, device: { id: 'laptop' }, spend() {} }) as never;
  return withCalls({ policy: { access: accessPolicy({ allow: [], devices: { verifyCookie } }) } }, async (bench) => {
    const [device, listener] = [rawClient(bench), rawClient(bench, { id: 2 })];
    const overheard = device.attach(Buffer.alloc(40, 1));
    listener.send(overheard);
    expect(bench.datagrams.usage().sessions).toBe(0);
    [overheard, device.data(1)].forEach(device.send);
    expect(bench.datagrams.usage().mappings).toBe(1);
    bench.datagrams.revoke('laptop');
    expect(device.heard().at(-1)).toEqual({ type: 'detached', reason: 'denied' });
    expect(bench.datagrams.usage()).toEqual({ sessions: 0, paths: 0, mappings: 0 });
  });
});
