// The client's exchange against a scripted converter, which may say what ours never would.
import { expect, it } from 'vitest';
import { ConvertClient, type ConvertRequest } from '../../../src/convert/client.ts';
import { decodeMessage } from '../../../src/convert/message.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import { type Bench, CONVERTER, onBench, SERVER } from './bench.ts';

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');

function askScripted(bench: Bench, reply: string, request: ConvertRequest = { destination: SERVER }) {
  let far: Stream | undefined;
  const remote = { address: CONVERTER.address, port: 6000 };
  const listener = bench.topology.converter.stack.listen({
    ...remote,
    screen: () => 'hold',
    onConnection: (stream) => {
      far = stream;
      stream.write(hex(reply));
      stream.accept();
      stream.handlers = { onOpen: () => stream.end() };
    },
  });
  const attempt = bench.ask(request, { remote });
  const sent = decodeMessage(Buffer.concat(far!.peek()));
  bench.network.run(500);
  listener.close();
  return { ...attempt, sent, far: far! };
}

it('accepts a bare header as success, and leaves the bytes after it', () => {
  onBench({}, (bench) => {
    const { outcome, stream } = askScripted(bench, '01012263 cafe');
    expect(outcome).toMatchObject({ kind: 'connected', serverOptions: [], serverMultipath: undefined });
    expect(stream.read()).toEqual(hex('cafe'));
  });
});

it.each([
  ['an Error TLV', '01022263 1e012000', { kind: 'notAuthorized' }],
  ['an ICMP code', '01022263 1e01610d', { kind: 'serverUnreachable', code: 13 }],
  ['an unknown error', '01022263 1e015000', { kind: 'rejected', code: 80 }],
  ['no common version', '01032263 1e020002 03000000', { kind: 'rejected', code: 0 }],
  ['a common version', '01032263 1e020002 01000000', { kind: 'retry', reason: 'version' }],
  ['an empty cookie', '01022263 1e010300', { kind: 'rejected', code: 3 }],
  ['a TLV twice', '01032263 14010000 14010000', { kind: 'meddled' }],
  ['type 0', '01022263 00010000', { kind: 'meddled' }],
  ['a total length of zero', '01002263', { kind: 'meddled' }],
  ['bytes that are not Convert', '48545450 2f312e31', { kind: 'meddled' }],
  ['half a message', '01032263 1402', { kind: 'meddled' }],
  ['no message', '', { kind: 'meddled' }],
])('resets the connection on %s', (_, reply, outcome) => {
  onBench({}, (bench) => {
    const result = askScripted(bench, reply);
    expect(result.outcome).toMatchObject(outcome);
    expect(result.far.failure).toEqual({ kind: 'reset' });
  });
});

it.each([
  ['4007', 'resources', 7000],
  ['4100', 'network', 30_000],
])('backs off for as long as error %s asks', (error, cause, delayMs) => {
  onBench({}, (bench) => {
    expect(askScripted(bench, `01022263 1e01${error}`).outcome).toEqual({ kind: 'backOff', cause, delayMs });
    expect(bench.client.backOffMs).toBeCloseTo(delayMs - 500);
    bench.network.run(delayMs);
    expect(bench.client.backOffMs).toBe(0);
  });
});

it('leaves kinds 0 and 1 out of its options', () => {
  const options = [1, 0, 30].map((kind) => ({ kind, value: new Uint8Array(0) }));
  const { bytes } = new ConvertClient({ now: () => 0 }).prepare({ destination: SERVER, options }, 'any');
  expect(Buffer.from(bytes.subarray(24))).toEqual(hex('1e02 0000'));
});

it('stops sending an option that a converter refuses', () => {
  onBench({}, (bench) => {
    expect(askScripted(bench, '01022263 1e01211e').outcome).toEqual({ kind: 'retry', reason: 'options' });
    const { outcome, sent } = askScripted(bench, '01022263 1e01211e');
    expect(sent).toHaveProperty('message', { connect: { peer: SERVER, options: [] } });
    expect(outcome.kind).toBe('rejected');
  });
});

it.each([
  ['refuses', '01022263 1e010200', 'retry', false],
  ['ignores', '01032263 15020000 1e000000', 'info', false],
  ['returns', '01062263 15020000 1e000000 c0030000 00000000 00000000', 'info', true],
])("sends private TLVs or not, after a converter %s Plait's in an Info request", (_, reply, kind, isPlait) => {
  onBench({}, (bench) => {
    bench.client = new ConvertClient({ now: bench.network.now, fillRandom: bench.network.random.fill });
    const hasPrivateTlvs = (request: ConvertRequest) => {
      const decoded = decodeMessage(bench.client.prepare(request, 'any').bytes);
      return decoded.kind === 'message' && decoded.message.extensions !== undefined;
    };
    const connect = { destination: SERVER, extensions: new Map([[200, Uint8Array.of(1, 2)]]) };
    expect([hasPrivateTlvs({}), hasPrivateTlvs(connect)]).toEqual([true, false]);
    expect(askScripted(bench, reply, {}).outcome.kind).toBe(kind);
    expect([hasPrivateTlvs({}), hasPrivateTlvs(connect)]).toEqual([isPlait, isPlait]);
  });
});

it('hears that the data of its SYN was not acknowledged', () => {
  onBench({}, (bench) => {
    const causes: string[] = [];
    const remote = { address: CONVERTER.address, port: 6000 };
    bench.topology.converter.stack.listen({ ...remote, onConnection: () => {} });
    bench.start({ destination: SERVER }, { remote, observer: { onInterference: (cause) => causes.push(cause) } });
    bench.network.run(500);
    expect(causes).toEqual(['synDataRemoved']);
  });
});
