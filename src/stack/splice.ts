import type { Failure, Stream } from '../mptcp/stream.ts';

/** What one side sent before it reset may be its explanation, so it gets this long to reach the other. */
export const RESET_LINGER_MS = 2000;

/** Bytes passed from the first stream to the second, and back. The object is kept up to date. */
export interface Relayed {
  forward: number;
  backward: number;
}

/**
 * Joins two streams, taking over their handlers. Each side's end is passed on by itself, a full buffer stops the
 * reading, keep-alives are passed on, and a failure of one resets the other. `onDone` is called once both have closed.
 */
export function splice(a: Stream, b: Stream, onDone?: (failure: Failure | undefined) => void): Relayed {
  const relayed = { forward: 0, backward: 0 };
  const forward = (): void => void (relayed.forward += move(a, b));
  const backward = (): void => void (relayed.backward += move(b, a));
  let firstClosed: Stream | undefined;

  const onClose = (stream: Stream, other: Stream): void => {
    // A stream that was closed at the start may still report it.
    stream.handlers.onClose = undefined;
    if (stream.failure) other.abort(stream.failure.kind === 'reset' ? RESET_LINGER_MS : 0);
    if (firstClosed) onDone?.(firstClosed.failure ?? stream.failure);
    firstClosed = stream;
  };
  const relay = (from: Stream, to: Stream, onReadable: () => void, onWritable: () => void): void => {
    from.handlers = {
      onReadable,
      onWritable,
      onKeepAlive: () => to.keepAlive(),
      onLiveness: () => to.setFarEndSilent(from.silent),
      onClose: () => onClose(from, to),
    };
  };
  relay(a, b, forward, backward);
  relay(b, a, backward, forward);
  forward();
  backward();
  if (a.state === 'closed') onClose(a, b);
  if (b.state === 'closed') onClose(b, a);
  return relayed;
}

function move(from: Stream, to: Stream): number {
  let moved = 0;
  if (from.readable > 0) {
    for (const view of from.peek(to.writable)) {
      const count = to.write(view);
      moved += count;
      if (count < view.length) break;
    }
    from.consume(moved);
  }
  if (from.ended) to.end();
  return moved;
}
