import { Duplex } from 'node:stream';
import type { Stream } from '../mptcp/stream.ts';

/** A stream as a Node `Duplex`, for TLS and the like. It takes over the handlers; a failure becomes an `error`. */
export function toDuplex(stream: Stream): Duplex {
  let wanted = false;
  let pending: { bytes: Uint8Array; done: () => void } | undefined;

  const push = (): void => {
    // After a failure there is no later chance to read.
    if (stream.readable > 0 && (wanted || stream.failure)) wanted = duplex.push(stream.read());
    if (stream.ended) duplex.push(null);
  };
  const drain = (): void => {
    if (!pending) return;
    const { bytes, done } = pending;
    const count = stream.write(bytes);
    pending = count < bytes.length ? { bytes: bytes.subarray(count), done } : undefined;
    if (!pending) done();
  };
  const onClose = (): void => {
    if (stream.failure) duplex.destroy(new Error(`connection lost: ${stream.failure.kind}`, { cause: stream.failure }));
  };
  const duplex: Duplex = new Duplex({
    read(): void {
      wanted = true;
      push();
    },
    write(bytes: Buffer, _encoding, done): void {
      pending = { bytes, done };
      drain();
    },
    final(done): void {
      stream.end();
      done();
    },
    destroy(error, done): void {
      stream.handlers = {};
      if (!duplex.readableEnded || !duplex.writableFinished) stream.abort(error ? 0 : DESTROY_LINGER_MS);
      done(error);
    },
  });
  stream.handlers = { onReadable: push, onWritable: drain, onClose };
  if (stream.state === 'closed') onClose();
  return duplex;
}

/** A socket that is destroyed still sends what it had taken. */
const DESTROY_LINGER_MS = 2000;
