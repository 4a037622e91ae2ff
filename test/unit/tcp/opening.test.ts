import { describe, expect, it } from 'vitest';
import { Random } from '../../simulation/network/random.ts';
import {
  be16,
  Bench,
  established,
  IPV6,
  Kind,
  listening,
  mss,
  NOTHING_HELD,
  option,
  OURS,
  Peer,
  PORT,
} from './script.ts';
import { SACK_PERMITTED, scale, stamp, SYN_OPTIONS, synReceived } from './script.ts';

const kinds = (peer: Peer) => peer.one().options.map(([kind]) => kind);

describe('CLOSED', () => {
  it('answers a SYN with a reset that acknowledges it', () => {
    const reset = new Peer().send('SYN', { data: 'abc' }).one();
    expect([reset.flags, reset.seq, reset.ack]).toEqual([0x14, 0, 0x7000_0004]);
  });

  it('answers an ACK with a reset at its number', () => {
    expect(new Peer().send('ACK', { ack: 77 }).heard()).toEqual(['RST seq=77']);
  });

  it('never answers a reset', () => {
    expect(new Peer().send('RST').send('RST,ACK').heard()).toEqual([]);
  });

  it('limits its resets', () => {
    const peer = new Peer();
    const packet = peer.build('ACK');
    for (let i = 0; i < 10_010; i++) peer.bench.deliver(packet);
    expect(peer.bench.counters).toMatchObject({ resetsOut: 10_000, resetsSuppressed: 10 });
  });
});

describe('LISTEN', () => {
  it('completes a handshake, and only then hands the connection over', () => {
    const peer = listening();
    expect(peer.send('SYN').heard()).toEqual(['SYN,ACK seq=0 ack=1']);
    expect(peer.bench.accepted).toEqual([]);
    peer.send('ACK', { data: 'hello' });
    expect(peer.bench.accepted[0]!.read().toString()).toBe('hello');
  });

  it('resets an ACK, and ignores a reset or a SYN with FIN', () => {
    const peer = listening();
    expect(peer.send('ACK', { ack: 5 }).send('RST').send('SYN,FIN').heard()).toEqual(['RST seq=5']);
    expect(peer.bench.stack.usage()).toEqual(NOTHING_HELD);
  });

  it('drops a SYN with a wrong checksum', () => {
    const peer = listening();
    const packet = peer.build('SYN');
    packet[36]! ^= 1;
    peer.bench.deliver(packet);
    expect([peer.heard(), peer.bench.counters.badChecksum]).toEqual([[], 1]);
  });

  it.each([
    { address: '0.0.0.0' },
    { address: '224.0.0.1' },
    { address: '255.255.255.255' },
    { ours: '255.255.255.255' },
    { ours: '224.0.0.1' },
    { ...IPV6, ours: 'ff02::1' },
    { ...IPV6, address: '::' },
    { address: OURS, port: PORT },
  ])('ignores a SYN with an impossible address: %o', (addresses) => {
    const peer = listening({}, addresses).send('SYN');
    expect([peer.heard(), peer.bench.counters.invalidAddresses]).toEqual([[], 1]);
  });

  it('answers only the options that were offered', () => {
    expect(kinds(listening().send('SYN'))).toEqual([2]);
    expect(kinds(listening().send('SYN', { options: [SACK_PERMITTED, scale(7), stamp(5)] }))).toEqual([2, 4, 3, 8]);
  });

  it('reads options at any alignment, past padding and unknown kinds, and none after the end', () => {
    const options = [Buffer.of(1), option(99, Buffer.of(1, 2)), SACK_PERMITTED, Buffer.of(0), scale(7)];
    expect(kinds(listening().send('SYN', { options }))).toEqual([2, 4]);
  });

  it.each([0, 1, 41])('drops a segment whose option has the length %i', (length) => {
    const peer = listening().send('SYN', { options: [Buffer.of(99, length, 0, 0)] });
    expect([peer.heard(), peer.bench.counters.malformed]).toEqual([[], 1]);
  });

  it('pads its options with zeros', () => {
    const peer = listening();
    let header = Buffer.alloc(0);
    peer.wire.send = ({ bytes, end }) => (header = Buffer.from(bytes.subarray(end - 8, end)));
    peer.send('SYN', { options: [SACK_PERMITTED, scale(1), stamp(-1)] }).send('RST');
    new Peer(peer.bench, { port: 4001 }).send('SYN', { options: [SACK_PERMITTED] });
    expect([...header]).toEqual([2, 4, 5, 180, 4, 2, 0, 0]);
  });

  it('can be bound to one address, and the closest listener wins', () => {
    const bench = new Bench();
    bench.listen({ address: OURS });
    expect(new Peer(bench, { ours: '192.0.2.9' }).send('SYN').one().flags).toBe(0x14);
    bench.listen({ port: undefined, screen: () => 'reset' });
    expect(new Peer(bench).send('SYN').heard()).toEqual(['SYN,ACK seq=0 ack=1']);
  });

  it('keeps to the address that the SYN came to', () => {
    const peer = listening({}, { ours: '192.0.2.9' });
    const sent = [peer.send('SYN').one()];
    peer.stream = peer.send('ACK').bench.accepted[0]!;
    sent.push(...peer.write(10, 1500).take());
    expect(sent.length).toBeGreaterThan(2);
    expect(new Set(sent.map(({ head }) => head.subarray(12, 16).join('.')))).toEqual(new Set(['192.0.2.9']));
  });

  it('may begin on a port that is dialling, and disturbs nothing', () => {
    const dialled = new Peer().dialled({ localPort: PORT });
    dialled.take();
    dialled.bench.listen();
    expect(new Peer(dialled.bench, { port: 4001 }).send('SYN').heard()).toEqual(['SYN,ACK seq=0 ack=1']);
    expect(dialled.send('SYN,ACK').heard()).toEqual(['ACK seq=1 ack=1']);
  });
});

describe('SYN-SENT', () => {
  const synSent = (options = {}) => {
    const peer = new Peer().dialled(options);
    peer.take();
    return peer;
  };

  it('offers the MSS of its link, SACK, scaling and timestamps, and no Fast Open', () => {
    for (const [addresses, size] of [[{}, 1460] as const, [IPV6, 1440] as const]) {
      const syn = new Peer(new Bench(), addresses).dialled().one();
      expect(syn.options.map(([kind]) => kind)).toEqual([2, 4, 3, 8]);
      expect([syn.option(Kind.mss), syn.window, syn.option(Kind.timestamp)!.readUInt32BE(6)]).toEqual([
        mss(size),
        0xffff,
        0,
      ]);
    }
  });

  it('resets a SYN+ACK with a wrong number, and goes on', () => {
    const peer = synSent();
    expect(peer.send('SYN,ACK', { ack: 0, seq: 0 }).send('SYN,ACK', { ack: 2, seq: 0 }).heard()).toEqual([
      'RST seq=0',
      'RST seq=2',
    ]);
    expect(peer.send('SYN,ACK', { seq: 0 }).heard()).toEqual(['ACK seq=1 ack=1']);
  });

  it('is refused only by a reset that acknowledges the SYN', () => {
    const peer = synSent().send('RST').send('RST,ACK', { ack: 9 });
    expect(peer.stream.state).toBe('connecting');
    expect(peer.send('RST,ACK').stream.failure).toEqual({ kind: 'refused' });
  });

  it('repeats the SYN with back-off for three minutes', () => {
    const peer = synSent();
    const gaps = [1, 2, 3, 4].map(() => [peer.silence(), ...peer.heard()]);
    expect(gaps).toEqual([1000, 2000, 4000, 8000].map((gap) => [gap, 'SYN seq=0']));
    expect(peer.bench.waitUntil(() => peer.stream.failure) + 15_000).toBe(180_000);
    expect(peer.stream.failure).toEqual({ kind: 'timeout' });
    expect(peer.bench.stack.usage()).toEqual(NOTHING_HELD);
  });

  it('starts with a timeout of three seconds if the SYN timed out', () => {
    const peer = synSent();
    peer.silence();
    peer.send('SYN,ACK').write(10).take();
    expect(peer.silence()).toBe(3000);
  });

  it('sends what was written meanwhile once it is open', () => {
    const peer = synSent().write(10);
    expect(peer.heard()).toEqual([]);
    expect(peer.send('SYN,ACK').heard().at(-1)).toBe('PSH,ACK seq=1 len=10 ack=1');
  });

  it('opens simultaneously', () => {
    const peer = synSent({ multipath: 1 });
    expect(peer.send('SYN').heard()).toEqual(['SYN,ACK seq=0 ack=1']);
    peer.send('SYN,ACK', { seq: 0 }).send('ACK', { data: 'both' });
    expect([peer.stream.state, peer.stream.protocol, peer.read()]).toEqual(['open', 'tcp', 'both']);
  });

  it.each(['224.0.0.1', '255.255.255.255', '0.0.0.0'])('is never entered for %s', (address) => {
    const peer = new Peer(new Bench(), { address }).dialled();
    expect([peer.heard(), peer.stream.failure?.kind]).toEqual([[], 'unreachable']);
  });

  it('uses the hop limit and Diffserv code that it was given', () => {
    const options = { hopLimit: 9, dscp: 46 };
    const { head } = new Peer().dialled(options).one();
    expect([head[1]! >> 2, head[8]]).toEqual([46, 9]);
    const six = new Peer(new Bench(), IPV6).dialled(options).one().head;
    expect([(six.readUInt16BE(0) >> 6) & 63, six[7]]).toEqual([46, 9]);
  });
});

describe('SYN-RECEIVED', () => {
  it('answers a repeated SYN again, and echoes its timestamp', () => {
    const peer = listening();
    peer.send('SYN', { options: [stamp(10)] }).take();
    const again = peer.send('SYN', { seq: 0, options: [stamp(1010)] }).one();
    expect([again.seq, again.option(Kind.timestamp)!.readUInt32BE(6)]).toEqual([peer.iss, 1010]);
  });

  it('resets a wrong ACK, and still takes the right one', () => {
    const peer = synReceived();
    expect(peer.send('ACK', { ack: 2 }).heard()).toEqual(['RST seq=2']);
    expect(peer.send('ACK').bench.accepted).toHaveLength(1);
  });

  it('goes back to listening on a reset if it was passive, and is refused if it was active', () => {
    const passive = synReceived().send('RST');
    expect([passive.bench.accepted, passive.bench.stack.usage()]).toEqual([[], NOTHING_HELD]);
    const active = new Peer().dialled();
    active.take();
    expect(active.send('SYN').send('RST').stream.failure).toEqual({ kind: 'refused' });
  });

  it('gives up after five repeats', () => {
    const peer = synReceived();
    peer.bench.wait(200_000);
    expect(peer.heard()).toEqual(Array(5).fill('SYN,ACK seq=0 ack=1'));
    expect(peer.bench.stack.usage()).toEqual(NOTHING_HELD);
  });

  it('takes a FIN that comes with the third ACK', () => {
    const peer = synReceived();
    expect(peer.send('FIN,ACK').heard()).toEqual(['ACK seq=1 ack=2']);
    expect(peer.bench.accepted[0]!.ended).toBe(true);
  });
});

describe('initial numbers', () => {
  const issAt = (now: number, seed: number, localPort: number) => {
    const bench = new Bench({ fillRandom: new Random(seed).fill });
    bench.now = now;
    return new Peer(bench).dialled({ localPort }).one().seq;
  };

  it('follow a clock of four microseconds', () => {
    expect((issAt(2000, 1, 7000) - issAt(1000, 1, 7000)) | 0).toBe(250_000);
  });

  it('depend on a secret and on the ports', () => {
    const numbers = [issAt(0, 1, 7000), issAt(0, 2, 7000), issAt(0, 1, 7001)].toSorted((a, b) => a - b);
    expect(Math.min(numbers[1]! - numbers[0]!, numbers[2]! - numbers[1]!)).toBeGreaterThan(1 << 20);
  });

  it('come with ports in no order, until none is left', () => {
    const peer = new Peer();
    const path = { ...peer.wire.path(), ports: { first: 100, last: 149 } };
    const ports = Array.from({ length: 50 }, () => peer.dialled({ path }).stream.local.port);
    expect(new Set(ports).size).toBe(50);
    expect(ports.filter((port, at) => port === ports[at - 1]! + 1).length).toBeLessThan(10);
    expect(peer.dialled({ path }).stream.failure).toEqual({ kind: 'exhausted' });
  });

  it('come with a spare port only when the first range is crowded, and only toward the ports that allow it', () => {
    const portsToward = (port: number) => {
      const peer = new Peer(new Bench(), { port });
      const spare = { first: 200, last: 219, remote: { first: 4000, last: 4000 } };
      const path = { ...peer.wire.path(), ports: { first: 100, last: 119, spare } };
      const streams = Array.from({ length: 50 }, () => peer.dialled({ path }).stream);
      return streams.filter(({ failure }) => !failure).map(({ local }) => local.port);
    };
    const [allowed, other] = [portsToward(4000), portsToward(4001)];
    expect([new Set(allowed).size, Math.max(...allowed.slice(0, 8)) < 120]).toEqual([40, true]);
    expect([new Set(other).size, Math.max(...other)]).toEqual([20, 119]);
  });
});

describe('segment size', () => {
  it.each([
    ['536 for IPv4 when the peer names none', {}, [], 536],
    ['1220 for IPv6 when the peer names none', IPV6, [], 1220],
    ["the peer's MSS, less the options", {}, [mss(700), stamp(1)], 688],
    ["the link's, when that is smaller", {}, [mss(9000)], 1460],
  ])('is %s', (_, addresses, options, size) => {
    const peer = established({}, options, new Peer(new Bench(), addresses));
    expect(peer.write(4000).take()[0]!.payload.length).toBe(size);
  });
});

describe('Fast Open', () => {
  const fastOpen = (cookie: Buffer = Buffer.alloc(0)) => option(Kind.fastOpen, cookie);
  const withCookie = (options = {}) => {
    const first = listening({ fastOpen: true, ...options });
    const cookie = first
      .send('SYN', { options: [fastOpen()] })
      .one()
      .option(Kind.fastOpen)!;
    first.send('ACK');
    return { cookie, bench: first.bench };
  };

  it('is off unless the listener asks', () => {
    const peer = listening();
    const answer = peer.send('SYN', { options: [fastOpen()], data: 'early' }).one();
    expect([peer.describe(answer), answer.option(Kind.fastOpen)]).toEqual(['SYN,ACK seq=0 ack=1', undefined]);
  });

  it('takes data with a valid cookie, and answers before the handshake ends', () => {
    const { cookie, bench } = withCookie();
    const peer = new Peer(bench, { port: 4001 }).send('SYN', { options: [cookie], data: 'early' });
    peer.stream = bench.accepted[1]!;
    expect([cookie.length % 2, peer.read(), bench.counters.fastOpenAccepted]).toEqual([0, 'early', 1]);
    expect(peer.write(5000).heard()).toEqual([
      'SYN,ACK seq=0 ack=6',
      'PSH,ACK seq=1 len=536 ack=6',
      'PSH,ACK seq=537 len=488 ack=6',
    ]);
  });

  it("refuses data with another client's cookie, and sends the right one", () => {
    const { cookie, bench } = withCookie();
    const peer = new Peer(bench, { address: '198.51.100.9', port: 4001 });
    const answer = peer.send('SYN', { options: [cookie], data: 'early' }).one();
    expect(peer.describe(answer)).toBe('SYN,ACK seq=0 ack=1');
    expect(answer.option(Kind.fastOpen)).toHaveLength(cookie.length);
    expect(answer.option(Kind.fastOpen)).not.toEqual(cookie);
  });

  it.each([1, 2, 5, 18])('ignores a cookie of %i bytes', (length) => {
    const peer = listening({ fastOpen: true }).send('SYN', { options: [fastOpen(Buffer.alloc(length))] });
    expect(peer.one().option(Kind.fastOpen)).toBeUndefined();
  });

  it('is neither answered nor cached outside a SYN', () => {
    const server = listening({ fastOpen: true });
    server.send('SYN').take();
    const answer = server.send('ACK', { options: [fastOpen()], data: 'late' }).one();
    const client = new Peer().dialled({ fastOpen: true });
    client.take();
    client.send('SYN,ACK').send('ACK', { options: [fastOpen(Buffer.alloc(4, 7))], data: 'late' });
    const next = new Peer(client.bench, { port: 4001 }).dialled({ fastOpen: true, synData: Buffer.from('early') });
    expect([answer.option(Kind.fastOpen), client.read(), next.one().payload.length]).toEqual([undefined, 'late', 0]);
  });

  it('takes no data while the backlog is full', () => {
    const { cookie, bench } = withCookie({ backlog: 1 });
    const answers = [4001, 4002].map((port) =>
      new Peer(bench, { port }).send('SYN', { options: [cookie], data: 'early' }).heard(),
    );
    expect(answers).toEqual([['SYN,ACK seq=0 ack=6'], ['SYN,ACK seq=0 ack=1']]);
  });

  const request = { fastOpen: true, synData: Buffer.from('early') };
  const cookie = fastOpen(Buffer.concat([be16(1), be16(2)]));
  const cached = () => {
    const first = new Peer().dialled(request);
    const syn = first.one();
    expect([syn.option(Kind.fastOpen), syn.payload.length]).toEqual([fastOpen(), 0]);
    expect(
      first
        .send('SYN,ACK', { options: [cookie] })
        .heard()
        .at(-1),
    ).toBe('PSH,ACK seq=1 len=5 ack=1');
    return new Peer(first.bench, { port: 4001 }).dialled(request);
  };

  it('asks for a cookie first, then sends it with data', () => {
    const peer = cached();
    const syn = peer.one();
    expect([syn.option(Kind.fastOpen), String(syn.payload)]).toEqual([cookie, 'early']);
    expect(peer.send('SYN,ACK', { options: SYN_OPTIONS }).heard()).toEqual(['ACK seq=6 ack=1']);
  });

  it('sends the data again if only the SYN is acknowledged', () => {
    const peer = cached();
    peer.take();
    expect(peer.send('SYN,ACK', { ack: 1 }).heard().at(-1)).toBe('PSH,ACK seq=1 len=5 ack=1');
    expect(peer.bench.counters.synDataRefused).toBe(1);
  });

  it('leaves the option out of later SYNs, and remembers a path that drops it', () => {
    const peer = cached();
    peer.bench.wait(3500);
    expect(peer.take().map((syn) => syn.option(Kind.fastOpen) !== undefined)).toEqual([true, true, false]);
    peer.send('SYN,ACK', { ack: 1 });
    const next = (port: number) => new Peer(peer.bench, { port }).dialled(request).one();
    expect(next(4002).option(Kind.fastOpen)).toBeUndefined();
    peer.bench.wait(3_600_000);
    expect(next(4003).option(Kind.fastOpen)).toEqual(cookie);
  });
});
