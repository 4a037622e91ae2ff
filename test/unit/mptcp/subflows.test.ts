import { describe, expect, it } from 'vitest';
import type { Endpoint } from '../../../src/packet/address.ts';
import { addressOf, be16, Kind, OURS, Peer, RTT, THEIRS } from '../tcp/script.ts';
import {
  ADD_ADDR,
  Flag,
  JOIN,
  mptcp,
  NONCE,
  PRIO,
  REMOVE_ADDR,
  Session,
  signals,
  SYN_OPTIONS,
  TCPRST,
} from './script.ts';

const OTHER = '198.51.100.7';
const states = (session: Session) => session.stream.subflows().map(({ state }) => state);
const payload = (peer: Peer) => peer.take().reduce((sum, packet) => sum + packet.payload.length, 0);
const signal = (peer: Peer, option: Buffer) => peer.send('ACK', { options: [option] });

/** The one packet is a reset; the result is its MP_TCPRST's flags and reason. */
function resetReason(peer: Peer, packet = peer.one()) {
  expect(peer.describe(packet)).toMatch(/^RST/);
  const option = packet.mptcp(TCPRST);
  return option && [option[2]! & 15, option[3]];
}

describe.each([0, 1])('MP_JOIN in version %i', (version) => {
  it('is accepted on any port, by its token, and its third ACK is acknowledged', () => {
    const session = new Session(version).accepted();
    const { peer, answer } = session.sendJoin({ ourPort: 9999 });
    const option = answer.mptcp(JOIN)!;
    expect([option[2], option.subarray(4, 12)]).toEqual([
      0x10,
      session.stackHmac(option.subarray(12), NONCE).subarray(0, 8),
    ]);
    for (let repeat = 0; repeat < 2; repeat++)
      expect(session.heard(signal(peer, session.joinAck(answer)))).toEqual(['dataAck=1']);
    expect(states(session)).toEqual(['active', 'active']);
  });

  it('is reset if its token is unknown', () => {
    const session = new Session(version).accepted();
    const { peer, answer } = session.sendJoin({ token: Buffer.alloc(4) });
    expect([resetReason(peer, answer), session.bench.counters.joinsUnknownToken]).toEqual([[0, 1], 1]);
  });

  it.each([
    ['a wrong HMAC', [mptcp(JOIN, 0, Buffer.alloc(21))], 'joinsBadHmac'],
    ['no option', [], 'joinsStripped'],
  ])('is reset if its third ACK has %s', (_, options, counter) => {
    const session = new Session(version).accepted();
    const { peer } = session.sendJoin();
    expect(resetReason(peer.send('ACK', { options, data: 'forged' })) === undefined).toBe(version === 0);
    expect([session.bench.counters[counter], states(session), session.read()]).toEqual([1, ['active'], '']);
  });

  it('is not sent until a DSS has come', () => {
    const session = new Session(version);
    session.takeSyn();
    session.sendSynAck();
    const second = session.addPath();
    session.bench.wait(30);
    expect(second.heard()).toEqual([]);
    session.acknowledge(session.first, 1);
    expect([...second.one().mptcp(JOIN)!.subarray(1, 4)]).toEqual([12, 0x10, 1]);
  });

  it('repeats its third ACK, and carries no data, until that is acknowledged', () => {
    const session = new Session(version).dialled();
    const second = session.addPath();
    const syn = second.one();
    session.bench.wait(RTT);
    second.send('SYN,ACK', { options: [...SYN_OPTIONS, session.joinSynAck(syn)] });
    const expected = mptcp(
      JOIN,
      0,
      Buffer.of(0),
      session.stackHmac(syn.mptcp(JOIN)!.subarray(8), NONCE).subarray(0, 20),
    );
    session.write(50_000, 300);
    expect(second.take().map((packet) => [packet.mptcp(JOIN), packet.payload.length])).toEqual([
      [expected, 0],
      [expected, 0],
    ]);
    expect(payload(session.acknowledge(second, 1))).toBeGreaterThan(0);
  });

  it.each([
    ['a wrong HMAC', [mptcp(JOIN, 0, Buffer.alloc(13))], 'joinsBadHmac'],
    ['no option', [], 'joinsStripped'],
  ])('is reset if its SYN+ACK has %s', (_, options, counter) => {
    const session = new Session(version).dialled();
    const second = session.addPath();
    second.take();
    resetReason(second.send('SYN,ACK', { options }));
    expect([session.bench.counters[counter], states(session)]).toEqual([1, ['active']]);
  });
});

describe('MP_JOIN', () => {
  it('is reset if policy forbids it, or past eight subflows', () => {
    const refused = new Session().accepted({ screenJoin: () => false }).sendJoin();
    expect(resetReason(refused.peer, refused.answer)).toEqual([0, 3]);
    const session = new Session().accepted();
    for (let id = 1; id < 8; id++) session.joined({ id });
    const { peer, answer } = session.sendJoin({ id: 8 });
    expect(resetReason(peer, answer)).toEqual([1, 2]);
  });

  it('is not kept out by unfinished joins from someone who has seen the token', () => {
    const session = new Session().accepted();
    for (let id = 1; id < 20; id++) session.sendJoin({ id });
    session.joined({ id: 20 });
    expect(states(session).filter((state) => state === 'active')).toHaveLength(2);
    expect(states(session)).toHaveLength(8);
  });

  it('may be of the other family', () => {
    const session = new Session().accepted();
    session.sendData(session.joined({ ours: '2001:db8::1', address: '2001:db8::2' }), { dsn: 1, data: 'six' });
    expect(session.read()).toBe('six');
  });

  it('waits for the key if it overtakes the first third ACK', () => {
    const session = new Session().listening();
    session.sendSyn();
    const early = new Peer(session.bench, { port: 4100 });
    early.send('SYN', { options: [mptcp(JOIN, 0, Buffer.of(1), session.token, NONCE)] });
    expect(early.heard()).toEqual([]);
    session.sendThirdAck();
    expect(early.heard()).toEqual(['SYN,ACK seq=0 ack=1']);
  });

  it.each([
    ['is tried again after a passing refusal', 1, 1],
    ['is not tried again after a lasting one', 0, 0],
  ])('%s', (_, transient, retries) => {
    const session = new Session().dialled();
    const second = session.addPath();
    second.take();
    // The three unassigned flags are set too.
    second.send('RST,ACK', { options: [mptcp(TCPRST, 0x0e | transient, Buffer.of(3))] }).bench.wait(600);
    expect(second.take()).toHaveLength(retries);
  });
});

describe('the C flag', () => {
  it("keeps joins from the peer's first address, but not from one that it announces", () => {
    const session = Object.assign(new Session(), { flags: Flag.A | Flag.C | Flag.H }).dialled();
    const second = session.addPath({ address: OTHER });
    expect(second.heard()).toEqual([]);
    signal(session.first, session.addAddress(1, OTHER));
    expect(second.one().head.subarray(16, 20)).toEqual(addressOf(OTHER));
  });

  it('is set on request, and joins to the first address are then refused', () => {
    const session = new Session().listening({ denyJoinToFirst: true });
    expect(session.sendSyn().option(Kind.mptcp)![3]).toBe(Flag.A | Flag.C | Flag.H);
    const { peer, answer } = session.sendThirdAck().sendJoin();
    expect(resetReason(peer, answer)).toEqual([0, 3]);
    expect(session.sendJoin({ ours: '192.0.2.9' }).answer.mptcp(JOIN)).toBeDefined();
  });
});

describe('ADD_ADDR, received', () => {
  it.each([
    [OTHER, 0],
    [OTHER, 8443],
    ['2001:db8::7', 0],
    ['2001:db8::7', 8443],
  ])('is echoed and joined: %s port %i', (address, port) => {
    const session = new Session().dialled({ mesh: true });
    const six = address.includes(':');
    const target = six
      ? session.addPath({ ours: '2001:db8::1', address, port: port || 4000 })
      : new Peer(session.bench, { port: port || 4000 });
    const option = session.addAddress(5, address, port);
    signal(session.first, option);
    const sent = [...session.first.take(), ...target.take()];
    expect(sent.flatMap((packet) => packet.mptcp(ADD_ADDR) ?? [])).toEqual([
      mptcp(ADD_ADDR, 1, option.subarray(3, -8)),
    ]);
    const syn = sent.find((packet) => packet.mptcp(JOIN))!;
    expect(syn.head.subarray(six ? 24 : 16, -4)).toEqual(addressOf(address));
    expect(syn.destinationPort).toBe(port || 4000);
  });

  it('needs no HMAC and gets no echo in version 0', () => {
    const session = new Session(0).dialled({ mesh: true });
    expect(signal(session.first, session.addAddress(5, OTHER)).heard()).toEqual(['SYN seq=0']);
  });

  it('is taken whatever its unassigned bits', () => {
    const session = new Session().dialled();
    const option = session.addAddress(5, OTHER);
    option[2]! |= 0x0e;
    expect(signals(signal(session.first, option), ADD_ADDR)[0]![2]).toBe(0x31);
  });

  it('is ignored with a wrong HMAC or none, outside the window, or with the ID of another address', () => {
    const session = new Session().dialled();
    const { first, bench } = session;
    const forged = session.addAddress(5, OTHER);
    forged[7]! ^= 1;
    signal(first, forged);
    signal(first, mptcp(ADD_ADDR, 4, Buffer.of(5), addressOf(OTHER)));
    first.send('ACK', { seq: 90_000_000, options: [session.addAddress(5, OTHER)] });
    first.send('ACK', { ack: 5000, options: [session.addAddress(5, OTHER)] });
    expect([signals(first, ADD_ADDR), bench.counters.addressesBadHmac]).toEqual([[], 2]);
    signal(first, session.addAddress(5, OTHER));
    signal(first, session.addAddress(5, '198.51.100.8'));
    expect(bench.counters.addressesLearned).toBe(1);
  });

  it('is kept for at most eight addresses, and never for a multicast one', () => {
    const session = new Session().dialled();
    signal(session.first, session.addAddress(99, '224.0.0.1'));
    expect(session.bench.counters.addressesLearned).toBe(0);
    for (let id = 1; id < 20; id++) signal(session.first, session.addAddress(id, `203.0.113.${id}`));
    expect(session.bench.counters.addressesLearned).toBe(8);
  });

  it.each([true, false])('is joined at only if policy says %s', (allowed) => {
    const session = new Session().dialled({ mesh: true, mayJoinAt: ({ address }) => allowed && address === OTHER });
    signal(session.first, session.addAddress(5, OTHER, 81));
    expect(states(session)).toHaveLength(allowed ? 2 : 1);
  });

  it('that leads nowhere does the connection no harm', () => {
    const session = new Session().dialled({ mesh: true });
    signal(session.first, session.addAddress(5, OTHER, 81)).bench.wait(30_000);
    expect(session.proven().bench.counters.joinsFailed).toBeGreaterThan(0);
  });
});

describe('ADD_ADDR, sent', () => {
  const announcing = (...endpoints: Endpoint[]) => {
    const announced: Endpoint[] = [];
    const session = new Session().accepted({ announce: () => announced });
    const announce = (...now: Endpoint[]) => {
      announced.splice(0, Infinity, ...now);
      session.bench.stack.pathsChanged();
    };
    announce(...endpoints);
    return { session, announce };
  };

  it('signs the address and port, and repeats until the echo', () => {
    const { session } = announcing({ address: '2001:db8::9', port: 81 });
    const fields = [Buffer.of(1), addressOf('2001:db8::9'), be16(81)];
    const expected = mptcp(ADD_ADDR, 0, ...fields, session.stackHmac(...fields).subarray(-8));
    session.bench.wait(300);
    expect(signals(session.first, ADD_ADDR)).toEqual([expected, expected]);
    signal(session.first, mptcp(ADD_ADDR, 1, ...fields)).bench.wait(10_000);
    expect(session.first.heard()).toEqual([]);
  });

  it('gives each address its own ID, and sends at most two in a row', () => {
    const { session } = announcing(...[5, 6, 7].map((host) => ({ address: `192.0.2.${host}`, port: 0 })));
    const ids = () => signals(session.first, ADD_ADDR).map((option) => option[3]);
    expect(ids()).toEqual([1, 2]);
    session.bench.wait(RTT);
    expect(ids()).toEqual([3]);
    expect(session.sendJoin({ ours: '192.0.2.6' }).answer.mptcp(JOIN)![3]).toBe(2);
    expect(session.sendJoin({ ours: OURS }).answer.mptcp(JOIN)![3]).toBe(0);
  });

  it('gives one address an ID for each of its ports in version 0', () => {
    const announced: Endpoint[] = [];
    const session = new Session(0).accepted({ announce: () => announced });
    announced.push({ address: '192.0.2.5', port: 81 }, { address: '192.0.2.5', port: 82 });
    session.bench.stack.pathsChanged();
    session.bench.wait(10_000);
    const sent = signals(session.first, ADD_ADDR).map((option) => `${option[3]}: ${option.readUInt16BE(8)}`);
    expect(new Set(sent)).toEqual(new Set(['1: 81', '2: 82']));
  });

  it('is withdrawn with REMOVE_ADDR, and its successor gets another ID', () => {
    const { session, announce } = announcing({ address: '192.0.2.5', port: 0 });
    session.first.take();
    announce({ address: '192.0.2.6', port: 0 });
    const options = session.first.take().map((packet) => [...packet.option(Kind.mptcp)!.subarray(2, 4)]);
    expect(options).toEqual([
      [0x40, 1],
      [0x30, 2],
    ]);
  });
});

describe('REMOVE_ADDR', () => {
  const removed = () => {
    const session = new Session().accepted().proven();
    const second = session.joined({ id: 3 });
    signal(session.first, mptcp(REMOVE_ADDR, 0, Buffer.of(9, 3)));
    expect(second.heard().at(-1)).toBe('ACK seq=0 ack=1');
    return { session, second };
  };

  it('has the subflow probed, and reset if it is dead', () => {
    const { session, second } = removed();
    session.bench.wait(2000);
    expect([second.heard().at(-1), states(session)]).toEqual(['RST,ACK seq=1 ack=1', ['active']]);
  });

  it('cannot be used to kill a subflow that works', () => {
    const { session, second } = removed();
    session.acknowledge(second, 2).bench.wait(2000);
    session.sendData(second, { dsn: 2, data: 'alive' });
    expect(session.read()).toBe('alive');
  });

  it('is ignored outside the window', () => {
    const session = new Session().accepted();
    session.joined({ id: 3 });
    session.first.send('ACK', { seq: 90_000_000, options: [mptcp(REMOVE_ADDR, 0, Buffer.of(3))] });
    expect(session.bench.counters.addressesRemoved).toBe(0);
  });

  it('is sent on another subflow when a path is gone', () => {
    const session = new Session().dialled();
    const second = session.answerJoin(session.addPath());
    second.take();
    session.usePaths(session.paths[1]!);
    expect([signals(second, REMOVE_ADDR), session.first.heard()]).toEqual([[mptcp(REMOVE_ADDR, 0, Buffer.of(0))], []]);
  });
});

describe('backups', () => {
  it('carry data only once the others have stalled', () => {
    const session = new Session().accepted().proven();
    const backup = session.joined({ backup: true });
    session.write(5000, 2 * RTT);
    expect([payload(session.first) >= 5000, payload(backup)]).toEqual([true, 0]);
    backup.silence();
    expect(session.heard(backup)[0]).toMatch(/^dataAck=2 dsn=2 ssn=1 /);
  });

  it('are made and undone by MP_PRIO', () => {
    const session = new Session().accepted();
    const second = session.joined();
    signal(session.first, mptcp(PRIO, 1));
    session.write(100);
    expect([states(session), payload(session.first), payload(second)]).toEqual([['backup', 'active'], 0, 100]);
    signal(session.first, mptcp(PRIO, 0));
    expect(states(session)).toEqual(['active', 'active']);
  });

  it('can be named by their address only in version 0', () => {
    const after = [0, 1].map((version) => {
      const session = new Session(version).accepted();
      session.joined({ id: 4 });
      signal(session.first, mptcp(PRIO, 1, Buffer.of(4)));
      return states(session)[1];
    });
    expect(after).toEqual(['backup', 'active']);
  });

  it('are announced by the B flag, and later by MP_PRIO', () => {
    const session = new Session().dialled();
    const second = session.addPath({ address: THEIRS });
    session.paths[1]!.backup = true;
    session.bench.stack.poll();
    expect(second.wire.sent[0]!.mptcp(JOIN)![2]).toBe(0x11);
    session.answerJoin(second).take();
    session.paths[1]!.backup = false;
    session.usePaths(...session.paths);
    expect(signals(second, PRIO)).toEqual([mptcp(PRIO, 0)]);
  });
});
