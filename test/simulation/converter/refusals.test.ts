import { describe, expect, it } from 'vitest';
import { AddressCookies } from '../../../src/convert/cookie.ts';
import { encodeMessage } from '../../../src/convert/message.ts';
import { accessPolicy } from '../../../src/converter/access.ts';
import { ANY_DESTINATION } from '../../../src/converter/destinations.ts';
import { REQUEST_TIMEOUT_MS } from '../../../src/converter/admission.ts';
import { Traffic } from '../network/index.ts';
import { connectMessage, deviceClient, DEVICES, FIN, onBench, RST, SERVER, SILENT } from './bench.ts';

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const echo = (bytes: Buffer) => [0, ...bytes];
const WIFI = '198.18.1.2';
const twice = Buffer.concat([hex('010b2263'), connectMessage().subarray(4), connectMessage().subarray(4)]);
const loopback = connectMessage({ address: '127.0.0.1', port: 80 });
const withOptions = (...kinds: number[]) =>
  encodeMessage({ connect: { peer: SERVER, options: kinds.map((kind) => ({ kind, value: new Uint8Array(0) })) } });

describe('a bad request', () => {
  it.each([
    ['version 2', connectMessage().fill(2, 0, 1), 0, [1]],
    ['a loopback address', loopback, 1, echo(loopback)],
    ['a TLV twice', twice, 1, echo(twice)],
    ['no TLV', hex('01012263'), 1, echo(hex('01012263'))],
    ['type 0', hex('01022263 00010000'), 2, echo(hex('01022263 00010000'))],
    ["a converter's TLV", hex('01022263 14010000'), 2, echo(hex('01022263 14010000'))],
    ['a banned destination', connectMessage({ address: '192.168.1.1', port: 80 }), 32, [0]],
    ['TCP-AO', withOptions(29, 30, 69), 33, [29, 69, 0, 0, 0]],
  ])('with %s gets its error, then a FIN and no reset', (_, request, code, value) => {
    onBench({}, (bench) => {
      const { reply, stream } = bench.raw(request, { multipath: false });
      expect(reply).toMatchObject({ message: { error: { code, value: Uint8Array.from(value) } } });
      bench.network.run(2000);
      const flags = bench.sentTo(WIFI).reduce((all, segment) => all | segment.flags, 0);
      expect([flags & FIN, flags & RST, stream.ended]).toEqual([FIN, 0, true]);
      expect(bench.sentTo(SERVER.address)).toEqual([]);
      expect(bench.leftOver()).toBe(0);
    });
  });

  it('with a total length of zero is reset', () => {
    onBench({}, (bench) => {
      expect(bench.raw(hex('01002263')).stream.failure).toEqual({ kind: 'refused' });
      const late = bench.connect();
      late.write(hex('01002263'));
      bench.network.run(1000);
      expect(late.failure).toEqual({ kind: 'reset' });
    });
  });

  it('that is not Convert is ignored', () => {
    onBench({}, (bench) => {
      bench.raw(Buffer.from('GET / HTTP/1.1\r\n'));
      expect(bench.sentTo(WIFI)).toEqual([]);
    });
  });

  it('that never comes whole is given up on', () => {
    onBench({}, (bench) => {
      const [idle, ended] = [bench.connect(), bench.connect()];
      for (const stream of [idle, ended]) stream.write(connectMessage().subarray(0, 10));
      ended.end();
      bench.network.run(1000);
      expect([idle.state, ended.state]).toEqual(['open', 'closed']);
      bench.network.run(REQUEST_TIMEOUT_MS);
      expect([idle.state, bench.relay.counters.requestsMissing]).toEqual(['closed', 2]);
      expect(bench.leftOver()).toBe(0);
    });
  });
});

it('a request may come a byte at a time', () => {
  onBench({}, (bench) => {
    bench.serve();
    const stream = bench.connect();
    for (const byte of connectMessage()) {
      stream.write(Uint8Array.of(byte));
      bench.network.run(50);
    }
    expect(bench.accepted).toHaveLength(1);
  });
});

describe('access', () => {
  it('is refused to a stranger, who gets no handshake without a request', () => {
    onBench({ access: { allow: ['192.0.2.0/24'] } }, (bench) => {
      bench.connect({ connectTimeoutMs: 3000 });
      bench.network.run(5000);
      expect(bench.sentTo(WIFI)).toEqual([]);
      expect(bench.ask({ destination: SERVER }).outcome).toEqual({ kind: 'notAuthorized' });
      expect(bench.ask({}).outcome).toEqual({ kind: 'notAuthorized' });
      expect(bench.raw(twice).reply).toHaveProperty('message.error.code', 32);
    });
  });

  it('by cookie takes one Missing Cookie exchange for each address, and another when the key changes', () => {
    const cookies = (key: number) => new AddressCookies(Uint8Array.of(key), () => 0);
    onBench({ access: { addressCookies: cookies(1) } }, (bench) => {
      bench.serve();
      const next = (path = bench.topology.wifi.path()) => bench.ask({ destination: SERVER }, { path }).outcome.kind;
      expect([next(), bench.sentTo(SERVER.address).length, next(), next()]).toEqual([
        'retry',
        0,
        'connected',
        'connected',
      ]);
      expect(next(bench.topology.cell.path())).toBe('retry');
      const access = accessPolicy({ allow: ['0.0.0.0/0'], addressCookies: cookies(2) });
      bench.relay.configure({ access, destinations: ANY_DESTINATION });
      expect([next(), next(), next()]).toEqual(['retry', 'retry', 'connected']);
      expect(bench.relay.counters).toMatchObject({ errorMissingCookie: 3, errorNotAuthorized: 1 });
    });
  });

  it("by enrolment needs a device's cookie, and ends with its revocation", () => {
    onBench({ access: { allow: [], devices: DEVICES } }, (bench) => {
      bench.serve();
      expect(bench.ask({ destination: SERVER }).outcome.kind).toBe('notAuthorized');
      bench.client = deviceClient(bench.network, 0);
      expect(bench.ask({ destination: SERVER }).outcome.kind).toBe('notAuthorized');
      const [first, second] = [1, 2].map((id) => {
        bench.client = deviceClient(bench.network, id);
        return bench.open();
      });
      bench.relay.revoke('1');
      bench.network.run(1000);
      const states = [first!.laptop, first!.server, second!.laptop].map(({ state }) => state);
      expect(states).toEqual(['closed', 'closed', 'open']);
    });
  });
});

describe('limits', () => {
  it.each([
    ['pendingPerClient', SILENT, 'limitedPendingPerClient'],
    ['pending', SILENT, 'limitedPending'],
    ['connectionsPerClient', SERVER, 'limitedConnectionsPerClient'],
    ['connections', SERVER, 'limitedConnections'],
    ['requestsPerSecondPerClient', SERVER, 'limitedRequestsPerSecondPerClient'],
  ] as const)('refuse what is past %s with a delay', (limit, destination, counter) => {
    onBench({ limits: { [limit]: 2 } }, (bench) => {
      bench.serve();
      const attempts = [1, 2, 3].map(() => bench.start({ destination }));
      bench.network.run(100);
      expect(attempts.filter(({ outcome }) => outcome?.kind === 'backOff')).toHaveLength(1);
      expect(bench.relay.counters[counter]).toBe(1);
      const other = bench.start({ destination: SERVER }, { path: bench.topology.cell.path() });
      bench.network.run(200);
      expect(other.outcome?.kind).toBe(limit.endsWith('PerClient') ? 'connected' : 'backOff');
    });
  });

  it('let a device in while unproven requests fill the pending table', () => {
    onBench({ limits: { pending: 1 }, access: { devices: DEVICES } }, (bench) => {
      bench.serve();
      bench.start({ destination: SILENT });
      bench.network.run(100);
      bench.client = deviceClient(bench.network, 1);
      expect(bench.ask({ destination: SERVER }).outcome.kind).toBe('connected');
    });
  });

  it('hold errors to a rate, and send an address that never answers each only once', () => {
    onBench({ access: { allow: [] }, wifi: { down: { cut: true } } }, (bench) => {
      const options = { synData: connectMessage(), manualSynRetransmit: true, connectTimeoutMs: 1000 };
      for (let i = 0; i < 500; i++) bench.connect(options);
      expect(bench.leftOver()).toBe(0);
      const bytes = (segments: { length: number }[]) => segments.reduce((sum, { length }) => sum + length, 0);
      expect(bench.relay.counters.errorsSuppressed).toBeGreaterThan(390);
      expect(bench.sentTo(WIFI).length).toBeLessThanOrEqual(2 * (500 - bench.relay.counters.errorsSuppressed));
      expect(bytes(bench.sentTo(WIFI))).toBeLessThan(bytes(bench.wire.filter(({ from }) => from === WIFI)));
    });
  });

  it("keep a server's bytes from an address that has not finished its handshake", () => {
    onBench({ wifi: { down: { cut: true } } }, (bench) => {
      bench.serve({ onConnection: (stream) => new Traffic(stream).send(100_000) });
      bench.start({ destination: SERVER }, { manualSynRetransmit: true, connectTimeoutMs: 1000 });
      expect(bench.leftOver()).toBe(0);
      expect(Math.max(...bench.sentTo(WIFI).map(({ data }) => data.length))).toBeLessThanOrEqual(48);
    });
  });
});
