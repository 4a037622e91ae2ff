import { describe, expect, it } from 'vitest';
import { Random } from '../../simulation/network/random.ts';
import { Bench, Kind, NOTHING_HELD, Peer, RTT, stamp } from '../tcp/script.ts';
import {
  ADD_ADDR,
  benchWithKey,
  CAPABLE,
  DSS,
  Flag,
  JOIN,
  KEY,
  mptcp,
  Session,
  signals,
  SYN_OPTIONS,
} from './script.ts';

const hex = (bytes?: Buffer) => bytes?.toString('hex');
const withFlags = (flags: number, version = 1) => Object.assign(new Session(version), { flags });

describe('MP_CAPABLE, dialling', () => {
  it('sends no key in the SYN, and both in the third ACK', () => {
    const session = new Session();
    expect(hex(session.takeSyn().mptcp(CAPABLE))).toBe('1e040181');
    expect(session.sendSynAck().mptcp(CAPABLE)).toEqual(session.capable(session.stackKey, KEY));
    expect(session.stream.protocol).toBe('mptcp-v1');
  });

  it('repeats both keys with its first data, until a Data ACK has come', () => {
    const session = new Session();
    session.takeSyn();
    session.sendSynAck();
    const sent = session.write(100, 200).first.take();
    expect(sent.map((packet) => packet.mptcp(CAPABLE)!.length)).toEqual([24, 24]);
    expect(sent[0]!.mptcp(CAPABLE)!.readUInt16BE(20)).toBe(100);
    session.acknowledge(session.first, 101);
    expect(session.write(100).heard()).toEqual(['dataAck=1 dsn=101 ssn=101 len=100']);
  });

  it.each([
    ['no option', []],
    ['no key', [mptcp(CAPABLE, 1, Buffer.of(0x81))]],
    ['a higher version', [mptcp(CAPABLE, 2, Buffer.of(0x81), KEY)]],
    ['no algorithm', [mptcp(CAPABLE, 1, Buffer.of(0x80), KEY)]],
    ['the B flag', [mptcp(CAPABLE, 1, Buffer.of(0xc1), KEY)]],
  ])('is plain TCP if the SYN+ACK has %s', (_, options) => {
    const session = new Session();
    session.takeSyn();
    const sent = session.first.send('SYN,ACK', { options }).write(10).take();
    expect([session.stream.protocol, sent.some((packet) => packet.option(Kind.mptcp))]).toEqual(['tcp', false]);
    expect(session.bench.counters.fallbackNotOffered).toBe(1);
  });

  it('leaves the option out of its third SYN, and stays plain whatever the answer', () => {
    const session = new Session();
    session.takeSyn();
    session.bench.wait(3000);
    expect(session.first.take().map((syn) => syn.option(Kind.mptcp) !== undefined)).toEqual([true, false]);
    expect([session.sendSynAck().option(Kind.mptcp), session.stream.protocol]).toEqual([undefined, 'tcp']);
    expect(session.bench.counters.fallbackSynRetries).toBe(1);
  });

  it('uses checksums if only the listener asks, and says so in the third ACK', () => {
    const session = new Session();
    expect(session.takeSyn({ checksums: 'off' }).mptcp(CAPABLE)![3]).toBe(Flag.H);
    expect(session.sendSynAck().mptcp(CAPABLE)![3]).toBe(Flag.A | Flag.H);
  });

  it('keeps data in the SYN out of the data sequence space', () => {
    const session = new Session();
    expect(String(session.takeSyn({ synData: Buffer.from('hello') }).payload)).toBe('hello');
    session.sendSynAck();
    session.acknowledge(session.first, 1);
    const data = session.write(10).first.one();
    expect([session.first.describe(data), session.describe(data)]).toEqual([
      'PSH,ACK seq=6 len=10 ack=1',
      'dataAck=1 dsn=1 ssn=1 len=10',
    ]);
  });
});

describe('MP_CAPABLE, listening', () => {
  it('answers with its key, and with no flag but A and H', () => {
    expect(hex(withFlags(0xbf).listening().sendSyn().mptcp(CAPABLE))).toMatch(/^1e0c0181.{16}$/);
  });

  it('answers a higher version with its own', () => {
    expect(new Session(2).listening().sendSyn().mptcp(CAPABLE)![2]).toBe(1);
  });

  it.each([
    ['no option', []],
    ['no algorithm', [mptcp(CAPABLE, 1, Buffer.of(0x80))]],
    ['only unknown algorithms', [mptcp(CAPABLE, 1, Buffer.of(0x9e))]],
    ['the B flag', [mptcp(CAPABLE, 1, Buffer.of(0xc1))]],
    ['a wrong length', [mptcp(CAPABLE, 1, Buffer.of(0x81, 0, 0))]],
  ])('answers as plain TCP a SYN with %s', (_, options) => {
    expect(new Session().listening().sendSyn({ options }).option(Kind.mptcp)).toBeUndefined();
  });

  it.each([
    [Flag.H, 'off', 26],
    [Flag.H, 'strict', 28],
    [Flag.H | Flag.A, 'off', 28],
  ] as const)('uses checksums if either end asks: flags %i, ours %s', (flags, checksums, length) => {
    expect(withFlags(flags).accepted({ checksums }).write(10).first.one().mptcp(DSS)).toHaveLength(length);
  });

  it('falls back if the third ACK has no option, or echoes another key', () => {
    for (const options of [[], [new Session().capable(KEY, KEY)]]) {
      const session = new Session().listening();
      session.sendSyn();
      session.first.send('ACK', { options }).send('ACK', { data: 'plain' });
      expect([session.adopt().stream.protocol, session.read()]).toEqual(['tcp', 'plain']);
    }
  });

  it('chooses another key if the token is taken', () => {
    const { fill } = new Random(1);
    // The same bytes for a while, as from a generator that is most unlucky.
    const bench = new Bench({ fillRandom: (bytes) => (fill(bytes), bytes.fill(7, 0, 200)) });
    bench.listen();
    const keys = [4001, 4002].map((port) => {
      const answer = new Peer(bench, { port }).send('SYN', { options: [new Session().capable()] }).one();
      return hex(answer.mptcp(CAPABLE)!.subarray(4));
    });
    expect(keys[0]).toBe('0707070707070707');
    expect(keys[1]).not.toBe(keys[0]);
  });

  it("maps a reply that follows the SYN+ACK at once, outside the SYN's data", () => {
    const session = new Session().listening({ screen: () => 'hold' });
    session.first.send('SYN', { options: [...SYN_OPTIONS, session.capable()], data: 'hello' });
    expect([session.adopt().read(), session.first.heard()]).toEqual(['hello', []]);
    session.stream.accept();
    const [answer, reply] = session.write(10).first.take();
    session.stackKey = answer!.mptcp(CAPABLE)!.subarray(4);
    expect(session.describe(reply!)).toMatch(/dsn=1 ssn=1 len=10$/);
    session.sendThirdAck().sendData(session.first, { dsn: 1, data: 'more', ssn: 1, ack: 11 });
    expect([session.read(), session.stream.protocol]).toEqual(['more', 'mptcp-v1']);
  });
});

describe('version negotiation', () => {
  it('version 0 has its key in the SYN, and maps its first data with DSS', () => {
    const session = new Session(0);
    const offer = session.takeSyn().mptcp(CAPABLE)!;
    expect(hex(offer)).toMatch(/^1e0c0081.{16}$/);
    expect(session.sendSynAck().mptcp(CAPABLE)).toEqual(session.capable(offer.subarray(4), KEY));
    expect([session.stream.protocol, session.write(10).heard()]).toEqual([
      'mptcp-v0',
      ['dataAck=1 dsn=1 ssn=1 len=10'],
    ]);
  });

  it('a listener answers version 0 in kind', () => {
    const session = new Session(0).accepted().proven();
    expect([session.stream.protocol, session.bench.counters.version0Connections]).toEqual(['mptcp-v0', 1]);
  });

  it('a listener of version 0 ignores the option of version 1', () => {
    expect(new Session().listening({ multipath: 0 }).sendSyn().option(Kind.mptcp)).toBeUndefined();
  });

  it('a SYN of version 0 with the B flag gets no answer', () => {
    const session = withFlags(0xc1, 0).listening();
    expect(session.first.send('SYN', { options: [session.capable(KEY)] }).heard()).toEqual([]);
  });

  it('a dialler follows a listener down to version 0', () => {
    const session = new Session(0);
    session.takeSyn({ multipath: 1 });
    expect(session.sendSynAck().mptcp(CAPABLE)![2]).toBe(0);
    expect(session.proven().stream.protocol).toBe('mptcp-v0');
  });

  it('a dialler that was declined offers version 0 next, and keeps to what worked', () => {
    const bench = new Bench();
    const dial = (answers: boolean) => {
      const session = new Session(0, bench);
      const version = session.takeSyn({ multipath: 1, tryVersion0: true }).mptcp(CAPABLE)![2];
      if (answers && version === 0) session.sendSynAck();
      else session.first.send('SYN,ACK').take();
      return version;
    };
    expect([true, true, true, false, false].map(dial)).toEqual([1, 0, 0, 0, 1]);
  });
});

// From `openssl dgst -sha1` and `-sha256`, with `-mac HMAC -macopt hexkey:…` for the HMACs. The peer's key is
// 0123456789abcdef and its nonce 01020304; every random byte of the stack is 5a.
describe.each([
  {
    version: 0,
    token: '6c7b0ab0',
    firstNumber: 'c88f0c50aab9e2dd',
    firstAck: 'e3df8ee121f10548',
    stackHmac: '6eed506f9a318149',
    peerHmac: 'b4d9a0b045024ead2604519ffdb8654ed7d3b442',
  },
  {
    version: 1,
    token: 'e6a4ff9d',
    firstNumber: 'e1a3522a94e08c87',
    firstAck: '570762cd38be9819',
    stackHmac: 'b632975b0406f52a',
    peerHmac: '97d596aee675da11631620137c2283c251aa7ec1',
  },
])('vectors for version $version', ({ version, ...vector }) => {
  const open = (options = {}) => new Session(version, benchWithKey(Buffer.of(0x5a))).accepted(options);

  it('give the initial data sequence numbers', () => {
    const dss = open().write(1).first.one().mptcp(DSS)!;
    expect(hex(dss.subarray(4, 20))).toBe(vector.firstAck + vector.firstNumber);
  });

  it('give the token and both HMACs of a join', () => {
    const session = open();
    const { peer, answer } = session.sendJoin({ token: Buffer.from(vector.token, 'hex') });
    expect(hex(answer.mptcp(JOIN))).toBe(`1e101000${vector.stackHmac}5a5a5a5a`);
    peer.send('ACK', { options: [Buffer.from(`1e181000${vector.peerHmac}`, 'hex')] });
    expect(session.bench.counters.joinsEstablished).toBe(1);
  });

  it('give the form of ADD_ADDR', () => {
    const announced: { address: string; port: number }[] = [];
    const session = open({ announce: () => announced });
    announced.push({ address: '192.0.2.9', port: 0 });
    session.bench.stack.pathsChanged();
    const expected = version ? '1e103001c00002091c2e5dfff0fae323' : '1e083401c0000209';
    expect(signals(session.first, ADD_ADDR).map(hex)).toEqual([expected]);
  });
});

describe.each([0, 1])('stateless listening, version %i', (version) => {
  const answered = () => {
    const session = new Session(version).listening({ backlog: 0 });
    session.sendSyn();
    expect(session.bench.stack.usage()).toEqual(NOTHING_HELD);
    session.bench.wait(RTT);
    return session;
  };

  it('keeps MPTCP, and the connection can be joined', () => {
    const session = answered().sendThirdAck().proven();
    session.sendData(session.joined(), { dsn: 2, data: 'joined' });
    expect([session.stream.protocol, session.read()]).toEqual([`mptcp-v${version}`, 'joined']);
  });

  it('gives no MPTCP to a third ACK that echoes another key', () => {
    const session = answered();
    session.first.send('ACK', { options: [session.capable(KEY, KEY)] });
    expect(session.bench.accepted.filter(({ protocol }) => protocol !== 'tcp')).toEqual([]);
  });

  it('survives a lost third ACK', () => {
    const session = answered();
    if (version === 1) session.first.send('ACK', { data: 'first', options: [session.capableWith('first')] });
    else session.sendData(session.first, { dsn: 1, data: 'first' });
    expect([session.adopt().stream.protocol, session.read()]).toEqual([`mptcp-v${version}`, 'first']);
    expect(session.heard().at(-1)).toBe('dataAck=6');
  });

  it('survives a lost third ACK and a lost first data segment', () => {
    const session = answered();
    const { first } = session;
    first.next = 6;
    session.sendData(first, { dsn: 6, data: 'second' }).take();
    expect(session.adopt().read()).toBe('');
    const mapping = version === 1 ? session.capableWith('first') : session.dss({ dsn: 1, ssn: 1, data: 'first' });
    first.send('ACK', { seq: 1, data: 'first', options: [mapping] });
    expect([session.stream.protocol, session.read()]).toEqual([`mptcp-v${version}`, 'firstsecond']);
    expect(session.heard().at(-1)).toBe('dataAck=12');
  });

  it('falls back if the third ACK has lost its option', () => {
    const session = answered();
    session.first.send('ACK', { data: 'plain' });
    expect([session.adopt().stream.protocol, session.read()]).toEqual(['tcp', 'plain']);
  });
});

describe('SYN cookies', () => {
  const flooded = (options: Buffer[]) => {
    const peer = new Peer();
    peer.bench.listen({ backlog: 0 });
    peer.echo = options.some(([kind]) => kind === Kind.timestamp) ? 0 : undefined;
    return { peer, answer: peer.send('SYN,ECE,CWR', { options }).one() };
  };

  it('bound the state of a flood, and let a real client in', () => {
    const session = new Session().listening({ backlog: 16 });
    for (let port = 10_000; port < 11_000; port++) {
      new Peer(session.bench, { port }).send('SYN', { options: [session.capable()] }).take();
    }
    expect([session.bench.stack.usage().connections, session.bench.counters.synCookiesSent]).toEqual([16, 984]);
    session.sendSyn();
    expect(session.sendThirdAck().proven().stream.protocol).toBe('mptcp-v1');
  });

  it('keep scaling, SACK and ECN in the timestamp, and grant none without one', () => {
    const { peer } = flooded([...SYN_OPTIONS, stamp(5)]);
    peer.send('ACK');
    const ack = peer.send('ACK', { seq: 11, data: 'x', ecn: 3 }).one();
    expect([peer.describe(ack), ack.window]).toEqual(['ACK,ECE seq=1 ack=1 sack=11..12', 2048]);
    const { answer } = flooded(SYN_OPTIONS);
    expect([answer.flags, answer.options.map(([kind]) => kind)]).toEqual([0x12, [2]]);
  });

  it('are refused if wrong, from another port, or too old', () => {
    const { peer } = flooded([]);
    peer.send('ACK', { ack: 2 }).send('ACK', { ack: 65 });
    Object.assign(new Peer(peer.bench, { port: 4001 }), { iss: peer.iss }).send('ACK', { seq: 1, ack: 1 });
    peer.bench.wait(120_000);
    expect(peer.send('ACK').bench.accepted).toEqual([]);
  });

  it('never take a later plain segment for the first', () => {
    const { peer } = flooded([]);
    expect([peer.send('ACK', { seq: 4, data: 'def' }).heard(), peer.bench.accepted]).toEqual([[], []]);
    expect(peer.send('ACK', { seq: 1, data: 'abc' }).bench.accepted[0]!.read().toString()).toBe('abc');
  });

  it('are answered without MPTCP if the token of their key is taken', () => {
    const session = new Session().accepted({ backlog: 0 }).proven();
    session.joined();
    session.first.send('RST');
    expect(session.sendSyn({ seq: 0 }).option(Kind.mptcp)).toBeUndefined();
  });
});
