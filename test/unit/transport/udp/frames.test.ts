import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { TUNNEL_TIMEOUT_MS } from '../../../../src/transport/udp/tunnel-table.ts';
import { CONVERTER, Ends, FrameRecorder, PUBLIC } from './fixture.ts';

const HELLO = Buffer.from('hello, converter');

let ends: Ends;
beforeEach(() => {
  vi.useFakeTimers();
  ends = new Ends();
});
afterEach(() => {
  ends.close();
  vi.useRealTimers();
});

function open() {
  const received = new FrameRecorder();
  const agent = ends.client.path.openFrames(CONVERTER, received);
  agent.send(HELLO);
  agent.flush();
  ends.up();
  return { agent, received, converter: ends.converterFrames.frames.pop()!.tunnel };
}

test('the first frame is answered in the first round trip, which also proves the source', () => {
  const { received, converter } = open();
  expect(converter).toMatchObject({ proven: false, source: PUBLIC, local: CONVERTER, device: undefined });
  converter.send(HELLO, Buffer.alloc(200));
  converter.flush();
  ends.down();
  expect([received.frames.map(({ bytes }) => bytes.length), received.batches]).toEqual([[216], 1]);
  ends.up();
  expect(converter.proven).toBe(true);
});

test('frames of any size that fits arrive whole and in order', () => {
  const { agent } = open();
  const size = fc.oneof(fc.constant(agent.room), fc.integer({ min: 1, max: agent.room + 1 }));
  fc.assert(
    fc.property(fc.array(size, { maxLength: 100, size: 'max' }), (sizes) => {
      const frames = sizes.map((length, index) => Buffer.alloc(length, index));
      for (const frame of frames) agent.send(frame.subarray(0, 3), frame.subarray(3));
      agent.flush();
      ends.settle();
      const arrived = ends.converterFrames.frames.splice(0).map(({ bytes }) => bytes.toString('hex'));
      expect(arrived).toEqual(
        frames.filter(({ length }) => length <= agent.room).map((frame) => frame.toString('hex')),
      );
    }),
    { numRuns: 30 },
  );
});

test('frames of one size leave in one send', () => {
  const { agent } = open();
  ends.settle();
  const send = vi.spyOn(ends.agentSocket, 'send');
  for (let i = 0; i < 40; i++) agent.send(Buffer.alloc(1200));
  agent.flush();
  expect(send).toHaveBeenCalledOnce();
});

test('the source follows a rebinding', () => {
  const { agent, converter } = open();
  ends.settle();
  vi.advanceTimersByTime(100);
  ends.nat = { address: '198.18.1.77', port: 2222 };
  agent.send(HELLO);
  agent.flush();
  ends.settle();
  expect(ends.converterFrames.frames).toEqual([{ tunnel: converter, bytes: HELLO }]);
  expect(converter.source).toEqual(ends.nat);
});

test('keep-alives run until the agent closes its end, and the converter then forgets the tunnel', () => {
  const { agent, converter } = open();
  ends.settle();
  ends.agentStack.subflows = 0;
  vi.advanceTimersByTime(60_000);
  expect(ends.client.counters.udpKeepAlives).toBe(3);
  agent.close();
  vi.advanceTimersByTime(TUNNEL_TIMEOUT_MS + 60_000);
  expect([ends.client.counters.udpKeepAlives, ends.converterFrames.closed]).toEqual([3, [converter]]);
});
