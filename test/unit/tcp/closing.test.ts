import { describe, expect, it, vi } from 'vitest';
import { established, mss, NOTHING_HELD, Peer, PORT, stamp, SYN_OPTIONS } from './script.ts';

function finWait1(synOptions = SYN_OPTIONS) {
  const peer = established({ localPort: PORT }, synOptions);
  peer.stream.end();
  expect(peer.heard()).toEqual(['FIN,ACK seq=1 ack=1']);
  return peer;
}

function timeWait(synOptions = SYN_OPTIONS) {
  const peer = finWait1(synOptions).send('ACK');
  expect(peer.send('FIN,ACK').heard()).toEqual(['ACK seq=2 ack=2']);
  return peer;
}

const lingers = ({ bench }: Peer) => bench.waitUntil(() => bench.stack.usage().subflows === 0);

describe('FIN-WAIT', () => {
  it('sends the FIN only behind all data', () => {
    const peer = established().write(1500);
    peer.stream.end();
    expect(peer.heard()).toEqual([
      'ACK seq=1 len=1000 ack=1',
      'PSH,ACK seq=1001 len=500 ack=1',
      'FIN,ACK seq=1501 ack=1',
    ]);
  });

  it('repeats a lost FIN', () => {
    const peer = finWait1();
    peer.silence();
    expect(peer.heard()).toEqual(['FIN,ACK seq=1 ack=1']);
  });

  it('still receives, however long the peer goes on', () => {
    const peer = finWait1().send('ACK', { data: 'one ' });
    peer.bench.wait(3_600_000);
    expect(peer.send('ACK', { data: 'two' }).read()).toBe('one two');
  });

  it('goes straight to TIME-WAIT on a FIN that acknowledges ours', () => {
    const peer = finWait1();
    expect(peer.send('FIN,ACK').heard()).toEqual(['ACK seq=2 ack=2']);
    expect(lingers(peer)).toBe(60_000);
  });
});

describe('CLOSING', () => {
  it('closes simultaneously', () => {
    const peer = finWait1();
    expect(peer.send('FIN,ACK', { ack: 1 }).heard()).toEqual(['ACK seq=2 ack=2']);
    peer.silence();
    expect(peer.heard()).toEqual(['FIN,ACK seq=1 ack=2']);
    expect([peer.send('ACK').stream.state, peer.stream.failure]).toEqual(['closed', undefined]);
    expect(lingers(peer)).toBe(60_000);
  });
});

describe('CLOSE-WAIT and LAST-ACK', () => {
  it('still sends, and leaves nothing behind', () => {
    const peer = established();
    expect([peer.send('FIN,ACK').heard(), peer.stream.ended]).toEqual([['ACK seq=1 ack=2'], true]);
    expect(peer.write(10).heard()).toEqual(['PSH,ACK seq=1 len=10 ack=2']);
    peer.stream.end();
    expect(peer.heard()).toEqual(['FIN,ACK seq=11 ack=2']);
    expect(peer.send('ACK', { ack: 11 }).stream.state).toBe('open');
    expect(peer.send('ACK').bench.stack.usage()).toEqual(NOTHING_HELD);
  });

  it('is not entered until the data before the FIN has come', () => {
    const peer = established().send('FIN,ACK', { seq: 4, data: 'def' });
    expect([peer.heard(), peer.stream.ended]).toEqual([['ACK seq=1 ack=1 sack=4..7'], false]);
    expect(peer.send('ACK', { seq: 1, data: 'abc' }).heard()).toEqual(['ACK seq=1 ack=8']);
    expect([peer.read(), peer.stream.ended]).toEqual(['abcdef', true]);
  });

  it('ignores data after the FIN', () => {
    expect(established().send('FIN,ACK').send('ACK', { data: 'late' }).read()).toBe('');
  });
});

describe('the application', () => {
  it.each([
    ['FIN,ACK', undefined],
    ['RST', { kind: 'reset' }],
  ] as const)('is told whether the end was orderly: %s', (flags, failure) => {
    const peer = finWait1();
    const onClose = (peer.stream.handlers.onClose = vi.fn());
    peer.send(flags).bench.wait(100_000);
    expect(onClose.mock.calls).toEqual([[failure]]);
  });

  it('aborts with a reset', () => {
    const peer = established();
    peer.write(10).take();
    peer.stream.abort();
    expect([peer.heard(), peer.bench.stack.usage()]).toEqual([['RST,ACK seq=11 ack=1'], NOTHING_HELD]);
  });
});

describe('TIME-WAIT', () => {
  it('lasts two segment lifetimes', () => {
    const peer = timeWait();
    expect(lingers(peer)).toBe(60_000);
    expect(peer.bench.stack.usage()).toEqual(NOTHING_HELD);
  });

  it('answers a repeated FIN, and starts again', () => {
    const peer = timeWait();
    peer.bench.wait(30_000);
    expect(peer.send('FIN,ACK', { seq: 1 }).heard()).toEqual(['ACK seq=2 ack=2']);
    expect(lingers(peer)).toBe(60_000);
  });

  it('is not cut short by a reset', () => {
    expect(lingers(timeWait().send('RST'))).toBe(60_000);
  });

  it('gives way to a newer SYN, and not to an older one', () => {
    const peer = timeWait();
    peer.bench.listen();
    expect(peer.send('SYN', { seq: -5 }).heard()).toEqual(['ACK seq=2 ack=2']);
    expect(peer.send('SYN', { seq: 1000 }).heard()).toEqual(['SYN,ACK seq=0 ack=1001']);
  });

  it('judges a SYN by its timestamp before its number', () => {
    const peer = timeWait([mss(1000), stamp(1000)]);
    peer.bench.listen();
    expect(peer.send('SYN', { seq: 1000, options: [stamp(5)] }).heard()).toEqual(['ACK seq=2 ack=2']);
    expect(peer.send('SYN', { seq: -5, options: [stamp(9000)] }).heard()).toEqual(['SYN,ACK seq=0 ack=-4']);
  });

  it('lets the port be dialled again only with timestamps', () => {
    const redial = (peer: Peer) => {
      peer.bench.wait(1000);
      return new Peer(peer.bench).dialled({ localPort: PORT }).stream.state;
    };
    expect([redial(timeWait()), redial(timeWait([stamp(1000)]))]).toEqual(['closed', 'connecting']);
  });
});
