// Whether a link can carry a given rate, found by loading it with the converter's speed test for a moment.
import { SPEED_TEST_DOWNLOAD, SPEED_TEST_UPLOAD } from '../../convert/services.ts';
import type { Stream } from '../../mptcp/stream.ts';
import type { Context } from '../context.ts';
import { dialConverter } from '../converters/convert-dial.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import { delay } from '../race.ts';
import type { Uplink } from './uplink.ts';

/** The test lasts this long, or for enough round trips that a cold start does not fail it. */
const MIN_SPAN_MS = 400;
const SPAN_RTTS = 4;
/** A longer round trip earns no more time, so a link with a useless delay fails whatever its rate. */
const LONGEST_RTT_MS = 750;
/** One lost SYN is no verdict on a link, so more dials follow, each after twice as long. */
const FIRST_REDIAL_MS = 150;
const DIAL_LIMIT_MS = 3000;
const POLL_MS = 20;
const FILLER_BYTES = 16_384;

export type Direction = 'down' | 'up';

export interface FloorTest {
  readonly link: Uplink;
  readonly direction: Direction;
  /** Bytes a millisecond. */
  readonly rate: number;
  readonly rttMs: number;
}

export function bytesCarried(link: Uplink, direction: Direction): number {
  const received = link.received();
  return direction === 'down' ? received : link.bytesOut;
}

/**
 * All that the link carries meanwhile counts, so other traffic cannot fail it. The test ends as soon as it has passed.
 * `unknown`: the converter would not take part, or the link is not slow but dead.
 */
export async function testFloor(
  context: Context,
  converter: RemoteConverter,
  test: FloorTest,
): Promise<'passed' | 'failed' | 'unknown'> {
  const { stack } = context;
  const { link, direction, rate, rttMs } = test;
  const stream = await dial(context, converter, test);
  if (!stream) return 'unknown';
  const spanMs = Math.max(MIN_SPAN_MS, SPAN_RTTS * Math.min(rttMs, LONGEST_RTT_MS));
  const goal = bytesCarried(link, direction) + rate * spanMs;
  const deadline = stack.now() + spanMs;
  load(context, stream, direction, rate * spanMs);
  while (bytesCarried(link, direction) < goal && stack.now() < deadline) await delay(stack, POLL_MS);
  stream.abort();
  return bytesCarried(link, direction) >= goal ? 'passed' : 'failed';
}

function dial(context: Context, converter: RemoteConverter, test: FloorTest): Promise<Stream | undefined> {
  const { stack } = context;
  const destination = test.direction === 'down' ? SPEED_TEST_DOWNLOAD : SPEED_TEST_UPLOAD;
  const dialling = new AbortController();
  const { signal } = dialling;
  return new Promise((resolve) => {
    let cancelRedial: (() => void) | undefined;
    const finish = (stream?: Stream): void => {
      if (signal.aborted) return stream?.abort();
      dialling.abort();
      cancelRedial?.();
      resolve(stream);
    };
    const limit = stack.now() + DIAL_LIMIT_MS;
    const attempt = (waitMs: number): void => {
      if (stack.now() >= limit) return finish();
      cancelRedial = stack.schedule(Math.min(waitMs, limit - stack.now()), () => attempt(2 * waitMs));
      dialConverter(context, converter, { destination, signal, only: [test.link] }).then(
        ({ stream }) => finish(stream),
        () => finish(),
      );
    };
    attempt(FIRST_REDIAL_MS + test.rttMs);
  });
}

function load(context: Context, stream: Stream, direction: Direction, bytes: number): void {
  const discard = (): void => stream.consume(stream.readable);
  stream.handlers = { onReadable: discard };
  discard();
  if (direction === 'down') return;
  // Random, so that a link that compresses does not seem faster than it is.
  const filler = new Uint8Array(FILLER_BYTES);
  context.fillRandom(filler);
  let left = bytes;
  const fill = (): void => {
    while (left > 0 && stream.writable > 0) left -= stream.write(filler);
  };
  stream.handlers = { onReadable: discard, onWritable: fill };
  fill();
}
