import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { DataSpace } from '../../../src/mptcp/data-space.ts';
import { ACK, FIN, RST, URG } from '../../simulation/faults/packet.ts';
import { be16, Bench, checksum, Kind, NOTHING_HELD, type Peer, RTT } from '../tcp/script.ts';
import { benchWithKey, DSS, FASTCLOSE, Flag, KEY, mptcp, PRIO, Session, TCPRST, WRAPPING_KEY } from './script.ts';

const text = (size: number, letter = 'x') => letter.repeat(size);
const payload = (peer: Peer) => peer.take().reduce((sum, packet) => sum + packet.payload.length, 0);
const buffered = (session: Session) => session.bench.stack.usage().bufferBytes;

/** Two subflows; the second is a backup, so it is plain where data goes. */
function twoSubflows(version = 1) {
  const session = new Session(version).accepted().proven();
  return { session, first: session.first, second: session.joined({ backup: true }) };
}

describe('mappings, received', () => {
  it('put the bytes of two subflows in order, and the first copy stands', () => {
    const { session, first, second } = twoSubflows();
    expect(session.heard(session.sendData(second, { dsn: 5, data: 'EFG' }))).toEqual(['dataAck=2']);
    expect(session.read()).toBe('');
    expect(session.heard(session.sendData(first, { dsn: 2, data: 'bcdefgh' })).at(-1)).toBe('dataAck=9');
    expect(session.read()).toBe('bcdEFGh');
  });

  it('may cover several segments, which are held until the checksum is known', () => {
    const session = new Session().accepted();
    session.first.send('ACK', { data: 'abc', options: [session.dss({ dsn: 1, ssn: 1, data: 'abcdefg' })] });
    expect(session.read()).toBe('');
    session.first.send('ACK', { data: 'defg' });
    expect([session.read(), session.stream.protocol]).toEqual(['abcdefg', 'mptcp-v1']);
  });

  it('pass a gap in their subflow once they are whole, so that another subflow need only fill the gap', () => {
    const { session, first, second } = twoSubflows();
    first.next += 3;
    session.sendData(first, { dsn: 5, data: 'efg' });
    first.send('ACK', { data: 'h', options: [session.dss({ dsn: 8, ssn: first.next, data: 'hij' })] });
    session.sendData(second, { dsn: 2, data: 'bcd' });
    expect(session.read()).toBe('bcdefg');
    first.send('ACK', { data: 'ij' });
    expect(session.read()).toBe('hij');
  });

  it('do not pass a gap with a wrong checksum', () => {
    const { session, first, second } = twoSubflows();
    first.next += 3;
    first.send('ACK', { data: 'eXg', options: [session.dss({ dsn: 5, ssn: first.next, data: 'efg' })] });
    session.sendData(second, { dsn: 2, data: 'bcd' });
    expect(session.read()).toBe('bcd');
  });

  it('may come without a Data ACK', () => {
    const session = new Session().accepted().proven();
    session.sendData(session.first, { dsn: 2, data: 'abc', ack: false });
    expect([session.read(), session.stream.protocol]).toEqual(['abc', 'mptcp-v1']);
  });

  it('are needed: unmapped bytes are acknowledged on the subflow only', () => {
    const { session, first } = twoSubflows();
    first.send('ACK', { data: 'lost' });
    session.sendData(first, { dsn: 6, data: 'kept' }).bench.wait(30);
    const ack = first.take().at(-1)!;
    expect([first.describe(ack), session.describe(ack), session.read()]).toEqual(['ACK seq=2 ack=10', 'dataAck=2', '']);
    session.sendData(first, { dsn: 2, data: 'lost' });
    expect([session.read(), session.bench.counters.unmappedData]).toEqual(['lostkept', 1]);
  });

  it('cannot be changed once declared', () => {
    const { session, second } = twoSubflows();
    second.send('ACK', { data: 'ab', options: [session.dss({ dsn: 2, ssn: 1, data: 'abcd' })] });
    second.send('ACK', { data: 'cd', options: [session.dss({ dsn: 9, ssn: 1, data: 'abcd' })] });
    expect([second.take().at(-1)!.flags & RST, session.read(), session.bench.counters.mappingErrors]).toEqual([
      RST,
      '',
      1,
    ]);
  });

  it.each([
    ['lacks the agreed checksum', Flag.A | Flag.H, false],
    ['has a checksum that was not agreed', Flag.H, true],
  ])('reset the subflow if one %s', (_, flags, checksummed) => {
    const session = Object.assign(new Session(), { flags }).accepted({ checksums: 'off' });
    const reset = session.sendData(session.first, { dsn: 1, data: 'abc', checksummed }).one();
    expect([reset.flags & RST, reset.mptcp(TCPRST)![3], session.read()]).toEqual([RST, 1, '']);
  });

  it('may have a needless checksum in version 0, which is ignored', () => {
    const session = Object.assign(new Session(0), { flags: Flag.H }).accepted({ checksums: 'off' });
    session.sendData(session.first, { dsn: 1, data: 'abc', checksummed: true, mapped: 'xyz' });
    expect(session.read()).toBe('abc');
  });

  it('beyond the shared window are dropped', () => {
    const { session, second } = twoSubflows();
    session.sendData(second, { dsn: 90_000_000, data: 'far' });
    expect([session.bench.counters.dataOutOfWindow, buffered(session)]).toEqual([1, 0]);
  });
});

describe('mappings, sent', () => {
  it('are in every segment, cover it, and have the right checksum', () => {
    const session = new Session().accepted();
    const packets = session.write(1501).first.take();
    expect(packets.map((packet) => session.describe(packet))).toEqual([
      'dataAck=1 dsn=1 ssn=1 len=1501',
      'dataAck=1 dsn=1 ssn=1 len=1501',
    ]);
    expect(packets.map(({ flags, urgent }) => (flags & URG) | urgent)).toEqual([0, 0]);
    const dss = packets[0]!.mptcp(DSS)!;
    expect(dss.subarray(26)).toEqual(be16(checksum(dss.subarray(12, 26), be16(0), Buffer.from(text(1501)))));
  });

  it('stay the same when part is sent again', () => {
    const session = new Session().accepted();
    const original = session.write(2000).first.take()[0]!.mptcp(DSS);
    session.acknowledge(session.first, 1, { ack: 1001 }).silence();
    const again = session.first.one();
    expect([session.first.describe(again), again.mptcp(DSS)]).toEqual(['PSH,ACK seq=1001 len=1000 ack=1', original]);
  });

  it('are repeated on their own subflow even once another has delivered the data', () => {
    const { session, first, second } = twoSubflows();
    session.write(500);
    second.silence();
    expect(session.heard(second)).toEqual(['dataAck=2 dsn=2 ssn=1 len=500']);
    session.acknowledge(second, 502);
    first.take();
    first.silence();
    expect([String(first.one().payload), buffered(session) > 0]).toEqual([text(500), true]);
    session.acknowledge(first, 502);
    expect(buffered(session)).toBe(0);
  });

  it('are kept until the Data ACK, and sent again if it never comes', () => {
    const { session, first } = twoSubflows();
    session.write(500).first.take();
    session.acknowledge(first, 2);
    expect(buffered(session)).toBeGreaterThan(0);
    first.silence();
    expect(session.heard()).toContain('dataAck=2 dsn=2 ssn=502 len=500');
    expect(session.bench.counters.dataRepairs).toBe(1);
  });

  it('move to another subflow when theirs is reset', () => {
    const { session, first, second } = twoSubflows();
    session.write(500).first.take();
    first.send('RST');
    expect([session.heard(second), session.stream.state]).toEqual([['dataAck=2 dsn=2 ssn=1 len=500'], 'open']);
  });

  it('are not freed by a Data ACK of bytes that were never sent', () => {
    const session = new Session().accepted().proven().write(500);
    session.first.take();
    session.acknowledge(session.first, 9000);
    expect(buffered(session)).toBeGreaterThan(0);
  });

  it('are not repeated on duplicate ACKs that carry signals', () => {
    const session = new Session().listening();
    session.sendSyn({ options: [session.capable()] });
    session.bench.wait(RTT);
    session.sendThirdAck().proven().write(3000, RTT).first.take();
    const duplicates = (option: Buffer) => {
      for (let i = 0; i < 3; i++) session.first.send('ACK', { ack: 2, options: [option] });
      return session.bench.counters.retransmissions;
    };
    expect([duplicates(mptcp(PRIO, 0)), duplicates(session.dss({ ack: 2 }))]).toEqual([0, 1]);
  });
});

describe('the shared window', () => {
  const narrow = () => {
    const session = new Session();
    session.first.window = 2000;
    return session.accepted().proven();
  };

  it('has one edge on all subflows', () => {
    const session = new Session(1, new Bench({ memoryBudget: 0 })).accepted();
    const peers = [session.first, session.joined()];
    for (let sent = 0; sent < 20; sent++) {
      const peer = session.sendData(peers[sent % 2]!, { dsn: 1 + 512 * sent, data: text(512) });
      session.bench.wait(30);
      expect(peer.take().at(-1)!.window * 512 + 512 * (sent + 1)).toBe(65_536);
    }
  });

  // RFC 7323 section 2.4: a scaled window is rounded down, so its edge may seem to give by less than one unit.
  it('keeps its right edge, the Data ACK plus the window, through gaps, reads and a shortage of memory', () => {
    const UNIT = 512;
    const step = fc.record({
      on: fc.nat(1),
      size: fc.integer({ min: 1, max: 1000 }),
      rank: fc.nat(),
      read: fc.nat(900),
    });
    fc.assert(
      fc.property(
        fc.array(step, { minLength: 30, maxLength: 60 }),
        fc.integer({ min: 300_000, max: 2_000_000 }),
        (steps, memoryBudget) => {
          const session = new Session(1, new Bench({ memoryBudget })).accepted();
          const peers = [session.first, session.joined()];
          let next = 1;
          const pieces = steps.map((piece) => ({ ...piece, dsn: (next += piece.size) - piece.size }));
          let [furthest, acknowledged] = [0, 0];
          for (const { on, size, dsn, read } of pieces.toSorted((a, b) => a.rank - b.rank)) {
            session.sendData(peers[on]!, { dsn, data: text(size) });
            session.stream.read(read);
            session.bench.wait(30);
            const edges = peers
              .flatMap((peer) => peer.take())
              .map((packet) => {
                const ack = Number(/^dataAck=(\d+)/.exec(session.describe(packet))![1]);
                acknowledged = Math.max(acknowledged, ack);
                return ack + packet.window * UNIT;
              });
            expect(Math.min(...edges)).toBeGreaterThan(furthest - UNIT);
            furthest = Math.max(furthest, ...edges);
          }
          expect(acknowledged).toBe(next);
        },
      ),
      { numRuns: 30, seed: 8684 },
    );
  });

  it('is moved only by a segment with a Data ACK', () => {
    const session = narrow().write(9000, RTT);
    expect(payload(session.first)).toBe(2000);
    session.first.send('ACK', { window: 60_000, options: [mptcp(PRIO, 0)] }).bench.wait(RTT);
    expect(payload(session.first)).toBe(0);
    session.acknowledge(session.first, 2002, { window: 3000 }).bench.wait(RTT);
    expect(payload(session.first)).toBe(3000);
  });

  it("does not override a subflow's own smaller window", () => {
    const session = new Session().accepted().proven();
    session.acknowledge(session.first, 2, { window: 3000 });
    expect(payload(session.write(9000, RTT).first)).toBe(3000);
  });
});

describe('data sequence numbers', () => {
  it('are sent in 64 bits unless told otherwise, and 64 are acknowledged with 64', () => {
    const flagsAfter = (shortSequenceNumbers: boolean, short: boolean) => {
      const session = new Session().accepted({ shortSequenceNumbers });
      session.sendData(session.first, { dsn: 1, data: 'abc', short }).take();
      return session.write(1).first.one().mptcp(DSS)![3];
    };
    expect([flagsAfter(false, true), flagsAfter(true, true), flagsAfter(true, false)]).toEqual([0x0f, 0x05, 0x07]);
  });

  it.each([true, false])('cross the wrap of 32 bits on the way in, out of order (short: %s)', (short) => {
    const session = Object.assign(new Session(), { key: WRAPPING_KEY }).accepted();
    const second = session.joined();
    for (const thousand of [6, 5, 0, 4, 1, 2, 3]) {
      session.sendData(thousand > 4 ? second : session.first, {
        dsn: 1 + 1000 * thousand,
        data: text(1000, String(thousand)),
        short,
      });
    }
    expect(session.read()).toBe([0, 1, 2, 3, 4, 5, 6].map((digit) => text(1000, String(digit))).join(''));
    session.bench.wait(30);
    expect(session.heard().at(-1)).toBe('dataAck=7001');
    expect(session.number(7001).readUInt32BE(0)).toBe(session.number(0).readUInt32BE(0) + 1);
  });

  it.each([true, false])('cross the wrap of 32 bits on the way out (short: %s)', (short) => {
    const session = new Session(1, benchWithKey(WRAPPING_KEY.subarray(4))).accepted({ shortSequenceNumbers: short });
    expect(session.stackKey).toEqual(WRAPPING_KEY);
    session.write(6000, RTT).first.take();
    session.first.send('ACK', { options: [session.dss({ ack: 6001, short })] });
    expect(buffered(session)).toBe(0);
    const packet = session.write(10).first.one();
    expect(session.describe(packet)).toBe('dataAck=1 dsn=6001 ssn=6001 len=10');
    const pseudoHeader = [session.stackNumber(6001), packet.mptcp(DSS)!.subarray(-8, -2)];
    expect(packet.mptcp(DSS)!.subarray(-2)).toEqual(be16(checksum(...pseudoHeader, packet.payload)));
  });

  // No key can be found whose number lies so near the end, but a listener that has missed the key takes any.
  it('cross the wrap of 64 bits', () => {
    const session = Object.assign(new Session(), { idsn: 2n ** 64n - 4n }).listening();
    session.sendSyn();
    session.sendData(session.first, { dsn: 1, data: 'ab' });
    session.sendData(session.first, { dsn: 7, data: 'gh' });
    session.sendData(session.first, { dsn: 3, data: 'cdef' }).bench.wait(30);
    expect([session.adopt().read(), session.heard().at(-1)]).toEqual(['abcdefgh', 'dataAck=9']);
  });

  it('agree with whole-number arithmetic wherever they start', () => {
    const nearEdge = fc.tuple(fc.constantFrom(2n ** 32n, 2n ** 63n, 2n ** 64n), fc.bigInt(1n, 9999n));
    const starts = fc.oneof(
      fc.bigInt(0n, 2n ** 64n - 1n),
      nearEdge.map(([edge, before]) => edge - before),
    );
    const wire = (value: bigint) => ({
      high: Number((value >> 32n) % 2n ** 32n),
      low: Number(value % 2n ** 32n),
      wide: true,
    });
    const offsets = fc.oneof(fc.nat(20_000), fc.nat(2 ** 50));
    fc.assert(
      fc.property(starts, offsets, fc.integer({ min: -(2 ** 30), max: 2 ** 30 }), (start, offset, distance) => {
        const space = new DataSpace(wire(start), 0);
        const expected = wire(start + BigInt(offset));
        expect(space.toWire(offset)).toEqual(expected);
        expect(space.toOffset(expected, 0)).toBe(offset);
        expect(space.toOffset({ ...expected, high: 0, wide: false }, offset + distance)).toBe(offset);
      }),
    );
  });
});

describe('closing', () => {
  it('sends a bare DATA_FIN until it is acknowledged, and no FIN meanwhile', () => {
    const session = new Session().accepted().proven();
    session.stream.end();
    session.bench.wait(250);
    const packets = session.first.take();
    expect(packets.map((packet) => session.describe(packet)).filter((dss) => dss.endsWith('DATA_FIN'))).toEqual(
      Array(2).fill('dataAck=2 dsn=2 ssn=0 len=1 DATA_FIN'),
    );
    session.acknowledge(session.first, 3).bench.wait(60_000);
    expect([...packets, ...session.first.take()].some(({ flags }) => flags & FIN)).toBe(false);
  });

  it('acknowledges a DATA_FIN only once all before it has come', () => {
    const { session, first, second } = twoSubflows();
    expect(session.heard(session.sendData(second, { dsn: 5, data: 'end', fin: true }))).toEqual(['dataAck=2']);
    expect(session.heard(session.sendData(first, { dsn: 2, data: 'the' })).at(-1)).toBe('dataAck=9');
    expect([session.read(), session.stream.ended]).toEqual(['theend', true]);
  });

  it('ends every subflow with a FIN once both DATA_FINs are acknowledged', () => {
    const { session, first, second } = twoSubflows();
    session.stream.end();
    first.take();
    first.send('ACK', { options: [session.dss({ ack: 3, dsn: 2, fin: true })] });
    expect([first.heard().at(-1), second.heard()]).toEqual(['FIN,ACK seq=2 ack=2', ['FIN,ACK seq=1 ack=1']]);
    for (const peer of [first, second]) peer.send('FIN,ACK', { options: [session.dss({ ack: 3 })] });
    session.bench.wait(61_000);
    expect([session.stream.state, session.stream.failure]).toEqual(['closed', undefined]);
    expect(session.bench.stack.usage()).toEqual(NOTHING_HELD);
  });

  it("takes a subflow's FIN as the end of that subflow alone", () => {
    const { session, first, second } = twoSubflows();
    expect(
      second
        .send('FIN,ACK', { options: [session.dss({ ack: 2 })] })
        .heard()
        .at(-1),
    ).toBe('FIN,ACK seq=1 ack=2');
    session.sendData(first, { dsn: 2, data: 'more' });
    expect([session.read(), session.stream.ended]).toEqual(['more', false]);
  });

  it('outlives all its subflows, for as long as it was told', () => {
    const session = new Session().accepted({ orphanTimeoutMs: 30_000 }).proven();
    session.first.send('RST');
    session.write(100, 29_000);
    const { peer, answer } = session.sendJoin();
    expect(session.heard(peer.send('ACK', { options: [session.joinAck(answer)] }))).toContain(
      'dataAck=2 dsn=2 ssn=1 len=100',
    );
    peer.send('RST');
    expect(session.bench.waitUntil(() => session.stream.failure)).toBe(30_000);
    expect(session.bench.stack.usage()).toEqual(NOTHING_HELD);
  });
});

describe('MP_FASTCLOSE', () => {
  const fastClose = (key: Buffer) => mptcp(FASTCLOSE, 0, Buffer.of(0), key);

  it("is sent with the peer's key in a reset on every subflow", () => {
    const { session, first, second } = twoSubflows();
    session.stream.abort();
    for (const packet of [first.one(), second.one()]) {
      expect([packet.flags & RST, packet.mptcp(FASTCLOSE)]).toEqual([RST, fastClose(KEY)]);
    }
  });

  it('is sent on an acknowledgment in version 0', () => {
    const { session, first } = twoSubflows(0);
    session.stream.abort();
    expect(first.take().map((packet) => [packet.flags, packet.option(Kind.mptcp)])).toEqual([
      [ACK, fastClose(KEY)],
      [RST | ACK, undefined],
    ]);
  });

  it.each([
    ['ACK', ['RST,ACK seq=2 ack=2']],
    ['RST', []],
  ] as const)('resets every subflow when it comes in %s', (flags, answer) => {
    const { session, first, second } = twoSubflows();
    expect(first.send(flags, { options: [fastClose(session.stackKey)] }).heard()).toEqual(answer);
    expect([second.heard(), session.stream.failure]).toEqual([['RST,ACK seq=1 ack=1'], { kind: 'reset' }]);
    expect(session.bench.stack.usage()).toEqual(NOTHING_HELD);
  });

  it('is ignored with a wrong key', () => {
    const { session, first } = twoSubflows();
    first.send('ACK', { options: [fastClose(KEY)] });
    expect(session.stream.subflows()).toHaveLength(2);
  });
});
