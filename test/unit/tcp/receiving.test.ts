import { describe, expect, it } from 'vitest';
import { Bench, established, Kind, mss, option, Peer, SACK_PERMITTED, scale, stamp } from './script.ts';

const text = (size: number) => 'x'.repeat(size);
const STAMPED = [mss(1000), SACK_PERMITTED, stamp(1000)];
const echoOf = (peer: Peer) => peer.take().at(-1)!.option(Kind.timestamp)!.readUInt32BE(6);

/** The stack's application has read nothing, and the window is shut. */
function zeroWindow() {
  const peer = established({}, [mss(1000), scale(0)], new Peer(new Bench({ memoryBudget: 0 })));
  const edges: number[] = [];
  for (let window = 1; window > 0;) {
    peer.send('ACK', { data: text(512) }).bench.wait(30);
    const ack = peer.one();
    window = ack.window;
    edges.push(ack.ack + window * 512);
  }
  return { peer, edges };
}

describe('ESTABLISHED, receiving', () => {
  it('puts segments in order, and trims what overlaps', () => {
    const peer = established().send('ACK', { seq: 5, data: 'efgh' }).send('ACK', { seq: 1, data: 'ab' });
    expect(peer.read()).toBe('ab');
    expect(peer.send('ACK', { seq: 2, data: 'bcdef' }).read()).toBe('cdefgh');
  });

  it('acknowledges a lone segment within half a second, and every second one at once', () => {
    const peer = established();
    peer.send('ACK', { data: text(1000) }).take();
    expect(peer.send('ACK', { data: text(1000) }).heard()).toEqual([]);
    expect(peer.send('ACK', { data: text(1000) }).heard()).toEqual(['ACK seq=1 ack=3001']);
    expect(peer.send('ACK', { data: 'x' }).silence()).toBe(20);
  });

  it('acknowledges a batch once', () => {
    const peer = established();
    for (let i = 0; i < 10; i++) peer.bench.stack.handlePacket(peer.wire, peer.build('ACK', { data: text(1000) }));
    expect(peer.heard()).toEqual(['ACK seq=1 ack=10001']);
  });

  it('answers a segment beyond the window, and drops it', () => {
    const peer = established();
    expect(peer.send('ACK', { seq: 50_000_000, data: 'far' }).heard()).toEqual(['ACK seq=1 ack=1']);
    expect(peer.bench.counters.outOfWindow).toBe(1);
  });

  it('drops a segment without ACK', () => {
    expect(established().send('PSH', { data: 'abc' }).read()).toBe('');
  });

  it('passes over unknown options, and those that belong in a SYN', () => {
    const options = [option(200, Buffer.of(1)), mss(200), scale(10), stamp(5)];
    const peer = established().send('ACK', { data: 'abc', options, window: 1200 });
    expect(peer.read()).toBe('abc');
    expect(peer.one().options).toEqual([]);
    expect(peer.write(5000, 20).heard()).toEqual(['PSH,ACK seq=1 len=1000 ack=4']);
  });

  it('delivers urgent data of any length in line', () => {
    const peer = established();
    for (let i = 0; i < 70; i++)
      peer.send('ACK,URG', { data: text(1000), urgent: Math.min(0xffff, 70_000 - 1000 * i) });
    expect([peer.read().length, peer.bench.counters.urgentSegments]).toEqual([70_000, 70]);
  });

  it('crosses the wrap of 32 bits, out of order', () => {
    const peer = established({}, undefined, new Peer(new Bench(), { isn: 2 ** 32 - 4 }));
    expect(peer.send('ACK', { seq: 6, data: 'fgh' }).heard()).toEqual(['ACK seq=1 ack=1 sack=6..9']);
    expect(peer.send('ACK', { seq: 1, data: 'abcde' }).one().ack).toBe(5);
    expect(peer.read()).toBe('abcdefgh');
  });
});

describe('the receive window', () => {
  it('is scaled only if both ends offered that', () => {
    const windowWith = (options: Buffer[]) =>
      established({}, options)
        .send('ACK', { data: text(512) })
        .one().window;
    expect([windowWith([]), windowWith([scale(0)]) * 512]).toEqual([0xffff, (1 << 20) - 512]);
  });

  it('never moves its edge back while it closes', () => {
    expect(new Set(zeroWindow().edges).size).toBe(1);
  });

  it('takes no data when closed, but answers the probe', () => {
    const { peer } = zeroWindow();
    const answer = peer.send('ACK', { data: 'x' }).one();
    expect([answer.window, peer.describe(answer), peer.stream.readable]).toEqual([0, 'ACK seq=1 ack=65537', 65_536]);
  });

  it('still takes ACK, URG and RST when closed', () => {
    const { peer } = zeroWindow();
    peer.write(10).take();
    peer.send('ACK,URG', { urgent: 1 }).bench.wait(10_000);
    expect([peer.heard(), peer.bench.counters.urgentSegments]).toEqual([[], 1]);
    expect(peer.send('RST').stream.failure).toEqual({ kind: 'reset' });
  });

  it('opens again only by a useful amount', () => {
    const { peer } = zeroWindow();
    peer.stream.read(600);
    expect(peer.heard()).toEqual([]);
    expect(peer.send('ACK', { seq: peer.next - 1 }).one().window).toBe(0);
    peer.stream.read(7592);
    expect(peer.one().window * 512).toBe(8192);
  });

  it('honours a window that scaling has rounded down', () => {
    const peer = established({}, [mss(1000), scale(0)], new Peer(new Bench({ memoryBudget: 0 })));
    for (let i = 0; i < 65; i++) peer.send('ACK', { data: text(1000) });
    expect(peer.send('ACK', { data: text(536) }).stream.readable).toBe(65_536);
  });
});

describe('selective acknowledgments', () => {
  it('put the newest block first, and drop those that are filled', () => {
    const peer = established();
    const arrive = (seq: number) => peer.send('ACK', { seq, data: text(10) }).heard();
    expect([21, 61, 41, 31, 1, 11].flatMap(arrive)).toEqual([
      'ACK seq=1 ack=1 sack=21..31',
      'ACK seq=1 ack=1 sack=61..71 sack=21..31',
      'ACK seq=1 ack=1 sack=41..51 sack=61..71 sack=21..31',
      'ACK seq=1 ack=1 sack=21..51 sack=61..71',
      'ACK seq=1 ack=11 sack=21..51 sack=61..71',
      'ACK seq=1 ack=51 sack=61..71',
    ]);
  });

  it('are not sent unless permitted', () => {
    expect(established({}, []).send('ACK', { seq: 21, data: 'x' }).heard()).toEqual(['ACK seq=1 ack=1']);
  });

  it('report a duplicate once, ahead of its block', () => {
    const peer = established()
      .send('ACK', { data: text(10) })
      .send('ACK', { seq: 21, data: text(20) });
    peer.take();
    expect(peer.send('ACK', { seq: 1, data: text(10) }).heard()).toEqual(['ACK seq=1 ack=11 sack=1..11 sack=21..41']);
    expect(peer.send('ACK', { seq: 21, data: text(10) }).heard()).toEqual(['ACK seq=1 ack=11 sack=21..31 sack=21..41']);
    expect(peer.send('ACK', { seq: 41, data: text(10) }).heard()).toEqual(['ACK seq=1 ack=11 sack=21..51']);
  });
});

describe('timestamps', () => {
  it('are in every segment, and tick once a millisecond', () => {
    const peer = established({}, STAMPED);
    const data = peer.write(10).one();
    peer.send('ACK').bench.wait(5000);
    const ack = peer.send('ACK', { data: 'x' }).one();
    peer.stream.end();
    const fin = peer.one();
    peer.send('FIN,ACK').take();
    const late = peer.send('FIN,ACK', { seq: 2 }).one();
    const values = [data, ack, fin, late].map((packet) => packet.option(Kind.timestamp)!.readUInt32BE(2));
    expect(values.map((value) => (value - values[0]!) | 0)).toEqual([0, 5000, 5000, 5000]);
    expect(data.options.map(([kind]) => kind)).toEqual([8]);
  });

  it('echo the oldest unacknowledged segment, or the one that fills a hole', () => {
    const peer = established({}, STAMPED);
    const arrive = (seq: number, value: number) => peer.send('ACK', { seq, data: 'x', options: [stamp(value)] });
    expect(echoOf(arrive(1, 2001))).toBe(2001);
    arrive(2, 2002);
    expect(echoOf(arrive(3, 2003))).toBe(2002);
    expect(echoOf(arrive(5, 2005))).toBe(2002);
    expect(echoOf(arrive(4, 2006))).toBe(2006);
    expect(peer.read()).toBe('xxxxx');
  });

  it('reject an old segment that is in the window, with an answer', () => {
    const peer = established({}, STAMPED).send('ACK', { data: 'old', options: [stamp(999)] });
    expect([peer.read(), peer.heard(), peer.bench.counters.oldTimestamps]).toEqual(['', ['ACK seq=1 ack=1'], 1]);
  });

  it('are checked ahead of the window, and an old one is never kept', () => {
    const peer = established({}, STAMPED).send('ACK', { seq: 50_000_000, data: 'far', options: [stamp(999)] });
    expect(peer.bench.counters).toMatchObject({ oldTimestamps: 1, outOfWindow: 0 });
    expect(echoOf(peer.send('ACK', { seq: 1, data: 'old', options: [stamp(999)] }))).toBe(1000);
  });

  it('wrap', () => {
    const peer = established({}, [stamp(2 ** 32 - 5)]);
    expect(peer.send('ACK', { data: 'new', options: [stamp(5)] }).read()).toBe('new');
  });

  it('are not trusted after 24 idle days', () => {
    const peer = established({}, STAMPED);
    peer.bench.wait(25 * 86_400_000);
    expect(peer.send('ACK', { data: 'new', options: [stamp(999)] }).read()).toBe('new');
  });

  it('may be missing without ending the connection', () => {
    const peer = established({}, STAMPED);
    peer.echo = undefined;
    expect(peer.send('ACK', { data: 'bare' }).read()).toBe('bare');
  });

  it('are neither checked nor kept from a reset', () => {
    const peer = established({}, STAMPED);
    expect(echoOf(peer.send('RST', { seq: 9, options: [stamp(9000)] }))).toBe(1000);
    expect(peer.send('RST', { options: [stamp(1)] }).stream.failure).toEqual({ kind: 'reset' });
  });
});

describe('blind segments', () => {
  it('a reset is obeyed at the exact number, challenged within the window, and ignored outside', () => {
    const peer = established();
    expect(peer.send('RST', { seq: 0 }).send('RST', { seq: 50_000_000 }).heard()).toEqual([]);
    expect([peer.send('RST', { seq: 2, data: 'x' }).heard(), peer.stream.state]).toEqual([['ACK seq=1 ack=1'], 'open']);
    expect([peer.send('RST').heard(), peer.stream.failure]).toEqual([[], { kind: 'reset' }]);
  });

  it.each([0, 1, 500, 50_000_000])('a SYN at %i is challenged', (seq) => {
    const peer = established().send('SYN', { seq, data: 'abc' });
    expect([peer.heard(), peer.stream.state, peer.read()]).toEqual([['ACK seq=1 ack=1'], 'open', '']);
  });

  it.each([2, -70_000])('data that acknowledges %i is challenged and dropped', (ack) => {
    const peer = established().send('ACK', { ack, data: 'abc' });
    expect([peer.heard(), peer.read(), peer.bench.counters.challengeAcks]).toEqual([['ACK seq=1 ack=1'], '', 1]);
  });

  it('challenges are limited for each connection apart', () => {
    const peer = established();
    const other = established({}, undefined, new Peer(peer.bench, { port: 4001 }));
    for (let i = 0; i < 100; i++) peer.send('RST', { seq: 2 });
    expect([peer.heard(), other.send('RST', { seq: 2 }).heard()]).toEqual([['ACK seq=1 ack=1'], ['ACK seq=1 ack=1']]);
  });
});

describe('ECN, receiving', () => {
  it('echoes a mark until the peer answers with CWR', () => {
    const peer = established({ ecn: true });
    expect(peer.send('ACK', { data: 'a', ecn: 3 }).heard()).toEqual(['ACK,ECE seq=1 ack=2']);
    expect(peer.send('ACK', { data: text(2000), ecn: 2 }).heard()).toEqual(['ACK,ECE seq=1 ack=2002']);
    expect(peer.send('ACK,CWR', { data: text(2000), ecn: 2 }).heard()).toEqual(['ACK seq=1 ack=4002']);
  });

  it('ignores a mark unless ECN was agreed', () => {
    expect(established().send('ACK', { data: 'a', ecn: 3 }).heard()).toEqual(['ACK seq=1 ack=2']);
  });
});
