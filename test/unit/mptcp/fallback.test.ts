// RFC 8684 section 3.7, case by case.
import { describe, expect, it } from 'vitest';
import { FIN, RST } from '../../simulation/faults/packet.ts';
import { Kind, Peer } from '../tcp/script.ts';
import { FAIL, JOIN, mptcp, PRIO, Session, signals, SYN_OPTIONS, TCPRST } from './script.ts';

const MIDDLEBOX = 6;
const fail = (number: Buffer) => mptcp(FAIL, 0, Buffer.of(0), number);
const sendChanged = (session: Session, peer: Peer, dsn: number) =>
  session.sendData(peer, { dsn, data: 'chAnged', mapped: 'changed' });

function lastReset(peer: Peer) {
  const reset = peer.take().at(-1)!;
  expect([reset.flags & RST, reset.mptcp(TCPRST)![3]]).toEqual([RST, MIDDLEBOX]);
  return reset;
}

describe('options that go missing', () => {
  it('on the first ACK of data lead to plain TCP, with one infinite mapping', () => {
    const session = new Session().accepted();
    session.write(100).first.take();
    session.first.send('ACK').take();
    expect([session.stream.protocol, session.bench.counters.fallbackOptionsStripped]).toEqual(['tcp', 1]);
    expect(session.write(100).heard()).toEqual(['dataAck=1 dsn=101 ssn=101 len=0']);
    expect(session.write(100).heard()).toEqual(['no DSS']);
  });

  it('on the first data lead to plain TCP', () => {
    const session = new Session().dialled();
    session.first.send('ACK', { data: 'plain' });
    expect([session.stream.protocol, session.read()]).toEqual(['tcp', 'plain']);
  });

  it('on a further subflow have it reset, and its data sent by another', () => {
    const session = new Session().accepted();
    const second = session.joined();
    session.first.send('ACK', { options: [mptcp(PRIO, 1)] });
    session.write(100);
    second.take();
    lastReset(second.send('ACK'));
    expect([session.heard(), session.stream.protocol]).toEqual([['dataAck=1 dsn=1 ssn=1 len=100'], 'mptcp-v1']);
  });

  it('on a further subflow have it reset even after the first has proved itself', () => {
    const session = new Session().accepted().proven();
    const second = session.joined();
    session.first.send('ACK', { options: [mptcp(PRIO, 1)] });
    session.write(100);
    second.take();
    lastReset(second.send('ACK'));
    expect(session.heard()).toEqual(['dataAck=2 dsn=2 ssn=2 len=100']);
  });

  it('on the first subflow have it reset once there is another', () => {
    const session = new Session().accepted();
    const second = session.joined({ backup: true });
    session.write(100).first.take();
    lastReset(session.first.send('ACK'));
    expect([session.heard(second), session.stream.protocol]).toEqual([['dataAck=1 dsn=1 ssn=1 len=100'], 'mptcp-v1']);
  });

  it('in the middle of a connection have the subflow reset, and no unmapped byte is delivered', () => {
    const session = new Session().accepted().proven();
    for (let i = 0; i < 5; i++) session.first.send('ACK', { data: 'bare' });
    lastReset(session.first);
    expect([session.read(), session.bench.counters.subflowsMeddled]).toEqual(['', 1]);
  });

  it('on a later ACK do no harm', () => {
    const session = new Session().accepted().proven();
    session.write(100).first.take();
    session.acknowledge(session.first.send('ACK'), 102);
    expect([session.stream.protocol, session.bench.stack.usage().bufferBytes]).toEqual(['mptcp-v1', 0]);
  });
});

describe('a join after a fallback', () => {
  it('is reset with an infinite mapping, if it has the token', () => {
    const session = new Session().accepted();
    session.write(100).first.take();
    session.first.send('ACK');
    expect(session.describe(session.sendJoin().answer)).toBe('dsn=1 ssn=1 len=0');
    expect(session.describe(session.sendJoin({ token: Buffer.alloc(4) }).answer)).toBe('no DSS');
  });
});

describe('with confirmFallback, options that go missing', () => {
  const UNKNOWN_TOKEN = mptcp(TCPRST, 0, Buffer.of(1));

  /** The peer's data has come without a mapping, and the stack has sent a join. */
  function quarantined() {
    const session = new Session().dialled({ confirmFallback: () => true });
    session.first.send('ACK', { data: 'bare' });
    const join = new Peer(session.bench);
    const syn = join.take().findLast((packet) => packet.mptcp(JOIN))!;
    join.received = 1;
    expect([session.read(), session.stream.protocol]).toEqual(['', 'mptcp-v1']);
    return { session, join, syn };
  }

  it('lead to plain TCP once the reset of a join says that the peer has fallen back', () => {
    const { session, join } = quarantined();
    session.bench.wait(1000);
    join.send('RST,ACK', { options: [session.dss({ ack: false, dsn: 1, ssn: 1, length: 0 }), UNKNOWN_TOKEN] });
    expect([session.read(), session.stream.protocol]).toEqual(['bare', 'tcp']);
  });

  it("never deliver the bytes on the word of a reset that does not know the stream's numbers", () => {
    const { session, join } = quarantined();
    session.bench.wait(1000);
    join.send('RST,ACK', { options: [session.dss({ ack: false, dsn: 77, ssn: 1, length: 0 }), UNKNOWN_TOKEN] });
    expect([session.read(), session.stream.failure]).toEqual(['', { kind: 'reset' }]);
  });

  it('lead to plain TCP as they would without it, if the peer promptly denies knowing the token', () => {
    const { session, join } = quarantined();
    join.send('RST,ACK', { options: [UNKNOWN_TOKEN] });
    expect([session.read(), session.stream.protocol]).toEqual(['bare', 'tcp']);
  });

  it('have the bytes dropped once a join works, and the stream goes on there', () => {
    const { session, join, syn } = quarantined();
    join.send('SYN,ACK', { options: [...SYN_OPTIONS, session.joinSynAck(syn)] });
    session.sendData(join, { dsn: 1, data: 'mapped' });
    expect([session.read(), session.stream.subflows().length]).toEqual(['mapped', 1]);
  });

  it('have the bytes dropped if no join is answered', () => {
    const { session } = quarantined();
    session.bench.wait(4000);
    expect([session.read(), session.stream.subflows().some(({ bytesIn }) => bytesIn > 0)]).toEqual(['', false]);
  });

  it('have no more than a window of bytes held', () => {
    const { session } = quarantined();
    for (let i = 0; i < 60; i++) session.first.send('ACK', { data: Buffer.alloc(50_000), ack: 1 });
    expect(session.bench.stack.usage().bufferBytes).toBeLessThan(1_200_000);
  });
});

it('a join that was never completed does not let data be sent twice to a peer that may have fallen back', () => {
  const session = new Session().dialled().proven();
  const second = session.addPath();
  const syn = second.one();
  second.send('SYN,ACK', { options: [...SYN_OPTIONS, session.joinSynAck(syn)] }).send('RST');
  session.write(100).first.take();
  session.first.send('ACK');
  session.bench.wait(2000);
  expect(session.first.take().filter(({ payload }) => payload.length > 0)).toEqual([]);
});

describe('a checksum that fails', () => {
  it('with other subflows resets the one, with MP_FAIL, and is not acknowledged', () => {
    const session = new Session().accepted({ checksums: 'fallback' }).proven();
    const second = session.joined();
    expect(lastReset(sendChanged(session, second, 2)).mptcp(FAIL)).toEqual(fail(session.number(2)));
    expect([session.read(), session.write(1).heard()]).toEqual(['', ['dataAck=2 dsn=2 ssn=2 len=1']]);
    session.sendData(session.first, { dsn: 2, data: 'changed' });
    expect(session.read()).toBe('changed');
  });

  it('on a lone subflow sends MP_FAIL and goes on as plain TCP, if that is allowed', () => {
    const session = new Session().accepted({ checksums: 'fallback' }).proven();
    const [option] = signals(sendChanged(session, session.first, 2), FAIL);
    expect(option).toEqual(fail(session.number(2)));
    session.sendData(session.first, { dsn: 2, data: ' on', ssn: 2, length: 0 }).send('ACK', { data: ' and on' });
    expect([session.stream.protocol, session.read()]).toEqual(['tcp', 'chAnged on and on']);
  });

  it('on a lone subflow resets it by default, and never delivers the changed bytes', () => {
    const session = new Session().accepted().proven();
    expect(lastReset(sendChanged(session, session.first, 2)).mptcp(FAIL)).toBeDefined();
    expect([session.read(), session.bench.counters.checksumFailures]).toEqual(['', 1]);
  });

  it('on a lone subflow whose data is not contiguous resets it', () => {
    const session = new Session().accepted({ checksums: 'fallback' }).proven();
    expect(lastReset(sendChanged(session, session.first, 50)).mptcp(FAIL)).toEqual(fail(session.number(50)));
    expect(session.read()).toBe('');
  });

  it('spoils a DATA_FIN too', () => {
    const session = new Session().accepted().proven();
    const fin = session.dss({ ack: 2, dsn: 2, fin: true });
    fin[27]! ^= 1;
    session.first.send('ACK', { options: [fin] });
    expect(session.stream.ended).toBe(false);
  });
});

describe('MP_FAIL from the peer', () => {
  const failed = () => {
    const session = new Session().accepted().proven().write(100);
    session.first.take();
    session.first.send('ACK', { options: [session.dss({ ack: 2 }), fail(session.stackNumber(2))] });
    return session;
  };

  it('is answered in kind on a lone subflow, and an infinite mapping follows', () => {
    const session = failed();
    expect([signals(session.first, FAIL), session.stream.protocol]).toEqual([[fail(session.number(2))], 'tcp']);
    expect(session.write(100).heard()).toEqual(['dataAck=2 dsn=102 ssn=102 len=0']);
  });

  it("leaves the subflow's acknowledgments to free the buffer", () => {
    const session = failed().write(100);
    session.first.take();
    session.acknowledge(session.first, 202, { ack: 102 });
    expect(session.bench.stack.usage().bufferBytes).toBeGreaterThan(0);
    expect(session.first.send('ACK').bench.stack.usage().bufferBytes).toBe(0);
  });

  it('is final: no join, no signal and no DATA_FIN follows', () => {
    const session = failed();
    session.first.take();
    expect(session.sendJoin().answer.flags & RST).toBe(RST);
    session.first.send('ACK', { options: [session.addAddress(1, '198.51.100.7')] });
    session.sendData(session.first, { dsn: 2, data: 'mapped' });
    session.stream.end();
    const last = session.first.take();
    expect([last.at(-1)!.flags & FIN, last.some((packet) => packet.option(Kind.mptcp))]).toEqual([FIN, false]);
    expect([session.stream.protocol, session.read()]).toEqual(['tcp', 'mapped']);
  });

  it('in a reset has the data sent again on another subflow', () => {
    const session = new Session().accepted().proven();
    const second = session.joined({ backup: true });
    session.write(100).first.take();
    session.first.send('RST', { options: [fail(session.stackNumber(2))] });
    expect([session.heard(second), session.bench.counters.failuresReported]).toEqual([
      ['dataAck=2 dsn=2 ssn=1 len=100'],
      1,
    ]);
  });

  it('resets the subflow if there has been another', () => {
    const session = new Session().accepted().proven();
    session.joined();
    lastReset(session.first.send('ACK', { options: [fail(session.stackNumber(2))] }));
    expect(session.stream.protocol).toBe('mptcp-v1');
  });
});

describe('an infinite mapping from the peer', () => {
  it('leads to plain TCP', () => {
    const session = new Session().accepted().proven();
    session.sendData(session.first, { dsn: 2, data: 'from ', length: 0 }).send('FIN,ACK', { data: 'here' });
    expect([session.read(), session.stream.ended, session.bench.counters.fallbackByPeer]).toEqual([
      'from here',
      true,
      1,
    ]);
  });

  it('that is out of line with the subflow ends the connection, and delivers nothing', () => {
    const session = new Session().accepted().proven();
    session.sendData(session.first, { dsn: 500, data: 'misplaced', length: 0 });
    expect(session.read()).toBe('');
    expect(session.stream.subflows()).toEqual([]);
  });

  it('followed by a mapping that contradicts it ends the connection', () => {
    const session = new Session().accepted().proven();
    session.sendData(session.first, { dsn: 2, data: 'ab', length: 0 });
    expect(session.read()).toBe('ab');
    session.sendData(session.first, { dsn: 2, data: 'ab' });
    expect([session.read(), session.stream.failure]).toEqual(['', { kind: 'meddled' }]);
  });
});
