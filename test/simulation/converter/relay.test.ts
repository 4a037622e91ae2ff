import { describe, expect, it } from 'vitest';
import { ConvertClient } from '../../../src/convert/client.ts';
import { SPEED_TEST_DOWNLOAD, SPEED_TEST_UPLOAD } from '../../../src/convert/services.ts';
import { decodeOptions } from '../../../src/convert/tcp-options.ts';
import { DIAL_TIMEOUT_MS } from '../../../src/converter/relay.ts';
import { patternAt, Traffic } from '../network/index.ts';
import { ACK, connectMessage, onBench, SERVER, SILENT, SLOW_LINKS, SYN } from './bench.ts';

const kindsIn = (options: Uint8Array) => decodeOptions(options)!.map(({ kind }) => kind);

describe('a relayed connection', () => {
  it.each([
    ['in the SYN', SERVER, false],
    ['after the handshake', SERVER, true],
    ['for an IPv6 server', { address: '2001:db8:5::2', port: 80 }, false],
  ])('carries every byte both ways over both links, with the request %s', (_, destination, late) => {
    onBench({ ...SLOW_LINKS, nat: true }, (bench) => {
      bench.serve();
      const ends = bench.open({ destination }, { late });
      const laptop = new Traffic(ends.laptop).send(100_000).end();
      const server = new Traffic(ends.server);
      bench.network.runUntil(() => ends.server.ended);
      server.send(1_000_000).end();
      bench.network.runUntil(() => laptop.received > 950_000);
      expect(ends.laptop.subflows().filter(({ bytesIn }) => bytesIn > 50_000)).toHaveLength(2);
      bench.network.runUntil(() => laptop.closed && server.closed);
      expect([laptop.received, server.received]).toEqual([1_000_000, 100_000]);
      expect([laptop.failure, server.failure]).toEqual([undefined, undefined]);
      expect(bench.leftOver()).toBe(0);
    });
  });

  it('is answered only after the server has, with the reply right behind the SYN+ACK', () => {
    onBench({ serverLink: { delayMs: 40 } }, (bench) => {
      bench.serve();
      const began = bench.network.now();
      expect(bench.ask({ destination: SERVER }).outcome.kind).toBe('connected');
      expect(bench.network.now() - began).toBeLessThan(105);
      const accepted = bench.wire.find(({ from }) => from === SERVER.address)!;
      expect(bench.sentTo('198.18.1.2')[0]!.at).toBeGreaterThanOrEqual(accepted.at);
    });
  });

  it.each([1, 0, false] as const)("returns the server's options, which show MPTCP version %s", (multipath) => {
    onBench({}, (bench) => {
      bench.serve({ multipath });
      // Version 0 is offered only once version 1 has been declined.
      bench.open();
      const { outcome } = bench.ask({ destination: SERVER });
      const synAck = bench.wire.findLast(
        ({ from, flags }) => from === SERVER.address && (flags & 0x3f) === (SYN | ACK),
      )!;
      const serverOptions = decodeOptions(new Uint8Array(synAck.options));
      expect(outcome).toMatchObject({
        serverOptions,
        serverMultipath: multipath === false ? undefined : { version: multipath, deniesJoin: false },
      });
    });
  });

  it('uses its own options for a Base Connect, on plain TCP too', () => {
    onBench({}, (bench) => {
      bench.serve();
      expect(bench.raw(connectMessage(), { multipath: false }).reply).toHaveProperty('message.extendedHeader');
      expect(kindsIn(bench.sentTo(SERVER.address)[0]!.options)).toEqual(expect.arrayContaining([2, 3, 4, 8, 30]));
    });
  });

  it('passes on the data that follows the TLVs in the SYN, and nothing else', () => {
    onBench({}, (bench) => {
      bench.serve();
      const ends = bench.open({ destination: SERVER }, { after: patternAt(0, 300) });
      const server = new Traffic(ends.server);
      bench.network.run(1000);
      expect(server.received).toBe(300);
    });
  });

  it('relays Fast Open: the request for a cookie, the cookie, and data in the SYN', () => {
    onBench({}, (bench) => {
      bench.serve({ fastOpen: true });
      const { outcome } = bench.ask({ destination: SERVER, options: [{ kind: 34, value: new Uint8Array(0) }] });
      const cookie = outcome.kind === 'connected' ? outcome.serverOptions.find(({ kind }) => kind === 34)! : undefined!;
      expect(cookie.value.length).toBeGreaterThanOrEqual(4);
      bench.network.run(1000);
      const ends = bench.open({ destination: SERVER, options: [cookie] }, { after: patternAt(0, 100) });
      const syn = bench.sentTo(SERVER.address).findLast(({ flags }) => flags & SYN)!;
      expect(syn.options.includes(Buffer.from(cookie.value))).toBe(true);
      expect([syn.data.length, ends.server.synDataLength]).toEqual([100, 100]);
      const server = new Traffic(ends.server);
      bench.network.run(1000);
      expect(server.received).toBe(100);
    });
  });

  it.each(['laptop', 'server'] as const)('passes on a reset by the %s', (who) => {
    onBench({}, (bench) => {
      bench.serve();
      const ends = bench.open();
      const other = new Traffic(ends[who === 'laptop' ? 'server' : 'laptop']).send(1000);
      bench.network.run(1000);
      ends[who].abort();
      bench.network.runUntil(() => other.closed, 1000);
      expect(other.failure).toEqual({ kind: 'reset' });
      const options = bench.wire.flatMap((segment) => decodeOptions(segment.options)!);
      expect(
        options.some(({ kind, value }) => kind === 30 && value[0]! >> 4 === 7),
        'MP_FASTCLOSE',
      ).toBe(true);
      expect(bench.leftOver()).toBe(0);
    });
  });

  it('outlives the link that it began on', () => {
    onBench({}, (bench) => {
      bench.serve();
      const ends = bench.open();
      const laptop = new Traffic(ends.laptop).end();
      new Traffic(ends.server).send(1_000_000).end();
      bench.network.runUntil(() => laptop.received > 500_000);
      bench.topology.wifi.cut();
      bench.network.runUntil(() => laptop.received === 1_000_000);
    });
  });

  it('is freed when its client vanishes while idle', () => {
    onBench({}, (bench) => {
      bench.serve();
      const server = new Traffic(bench.open().server);
      bench.network.run(1000);
      bench.topology.wifi.cut();
      bench.topology.cell.cut();
      bench.network.runUntil(() => server.closed, 3_600_000);
      expect(bench.leftOver()).toBe(0);
    });
  });
});

describe('a server that does not accept', () => {
  it('is reported as a reset if it refuses', () => {
    onBench({}, (bench) => {
      bench.serve({ screen: () => 'reset' });
      expect(bench.ask({ destination: SERVER }).outcome).toEqual({ kind: 'serverRefused' });
      expect(bench.leftOver()).toBe(0);
    });
  });

  it('is reported as unreachable if it stays silent', () => {
    onBench({}, (bench) => {
      const began = bench.network.now();
      const { outcome } = bench.ask({ destination: SILENT }, { keepSyn: true });
      expect(outcome).toEqual({ kind: 'serverUnreachable', code: 1 });
      expect(bench.network.now() - began).toBeLessThan(DIAL_TIMEOUT_MS + 100);
      expect(bench.leftOver()).toBe(0);
    });
  });

  it("gets one SYN for each of the client's, and none larger", () => {
    onBench({}, (bench) => {
      const { stream } = bench.start({ destination: SILENT }, { manualSynRetransmit: true, keepSyn: true });
      bench.network.run(10_000);
      expect(bench.sentTo(SILENT.address)).toHaveLength(1);
      stream.repeatSyn();
      bench.network.run(10_000);
      expect(bench.sentTo(SILENT.address).map(({ length }) => length <= bench.wire[0]!.length)).toEqual([true, true]);
    });
  });

  it('is no longer dialled once the client has given up', () => {
    onBench({}, (bench) => {
      const { stream } = bench.start({ destination: SILENT }, { late: true });
      bench.network.run(100);
      expect(bench.relay.quotas.total.pending).toBe(1);
      stream.abort();
      bench.network.run(100);
      expect(bench.relay.quotas.total.pending).toBe(0);
      expect(bench.leftOver()).toBe(0);
    });
  });
});

it('Info is answered with the supported options, alone or beside a Connect', () => {
  onBench({}, (bench) => {
    bench.serve();
    expect(bench.ask({}).outcome).toMatchObject({ kind: 'info', supportedOptions: [4, 8, 30, 34] });
    const both = Buffer.concat([connectMessage(), Buffer.from('01010000', 'hex')]).fill(7, 1, 2);
    const { reply, stream } = bench.raw(both);
    expect(reply).toMatchObject({
      message: { supportedExtensions: [4, 8, 30, 34], extendedHeader: expect.anything() },
    });
    stream.abort();
    expect(bench.leftOver()).toBe(0);
  });
});

it("an agent's wish for redundant downloads reaches its open connections, and nobody else's", () => {
  onBench({}, (bench) => {
    const { now, random } = bench.network;
    let redundant = false;
    const modes = () => [...bench.relay.sessions].map(({ stream }) => stream.redundant);
    bench.serve();
    bench.open();
    bench.client = new ConvertClient({ now, fillRandom: random.fill, redundant: () => redundant });
    bench.ask({});
    bench.open();
    const delayed = bench.client.prepare({}, 'any').bytes;
    redundant = true;
    bench.ask({});
    expect(modes()).toEqual([false, true]);
    bench.raw(delayed);
    bench.open();
    expect(modes()).toEqual([false, true, true]);
    redundant = false;
    bench.open();
    expect(modes()).toEqual([false, false, false, false]);
  });
});

it('a drain refuses new requests, and finishes with the last connection', () => {
  onBench({}, (bench) => {
    bench.serve();
    const ends = bench.open();
    let drained = false;
    bench.relay.drain(() => (drained = true));
    expect(bench.ask({ destination: SERVER }).outcome).toMatchObject({ kind: 'backOff', delayMs: 1000 });
    expect(drained).toBe(false);
    const laptop = new Traffic(ends.laptop).end();
    new Traffic(ends.server).send(100_000).end();
    bench.network.runUntil(() => drained && laptop.closed);
    expect([laptop.received, laptop.failure]).toEqual([100_000, undefined]);
  });
});

describe('the speed test', () => {
  it('sends at the rate of the links, until its time is up', () => {
    onBench({ wifi: { rate: 0.2 }, cell: { rate: 0.2 } }, (bench) => {
      const { stream } = bench.ask({ destination: SPEED_TEST_DOWNLOAD });
      let received = 0;
      stream.handlers = { onReadable: () => (received += stream.read().length) };
      bench.network.runUntil(() => stream.state === 'closed', 40_000);
      expect(received).toBeGreaterThan(1_000_000);
      expect(bench.leftOver()).toBe(0);
    });
  });

  it('reports how much of an upload has arrived', () => {
    onBench({}, (bench) => {
      const { stream } = bench.ask({ destination: SPEED_TEST_UPLOAD });
      const upload = new Traffic(stream);
      upload.pause();
      upload.send(1_000_000).end();
      bench.network.run(3000);
      const reports = stream.read();
      expect(reports.length).toBeGreaterThan(8);
      expect(reports.readBigUInt64BE(reports.length - 8)).toBe(1_000_000n);
      expect(bench.leftOver()).toBe(0);
    });
  });
});
