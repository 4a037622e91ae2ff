// The far end of the speed test, so that measuring a link involves no third party. See convert/services.ts.
import { createCipheriv } from 'node:crypto';
import { SPEED_TEST_DOWNLOAD, SPEED_TEST_LIMIT_MS, SPEED_TEST_UPLOAD } from '../convert/services.ts';
import type { Stream, StreamHandlers } from '../mptcp/stream.ts';
import { type Endpoint, sameEndpoint } from '../packet/address.ts';
import type { Stack } from '../stack/api.ts';
import { type Dialer, localService } from './dialer.ts';

const REPORT_INTERVAL_MS = 100;
/** Incompressible, so that a link that compresses does not measure faster than it is. */
const FILLER = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16)).update(Buffer.alloc(65_536));

export function speedTest(stack: Stack, destination: Endpoint): Dialer | undefined {
  if (sameEndpoint(destination, SPEED_TEST_DOWNLOAD)) return timeLimited(stack, source);
  if (sameEndpoint(destination, SPEED_TEST_UPLOAD)) return timeLimited(stack, (stream) => sink(stack, stream));
  return undefined;
}

function timeLimited(stack: Stack, serve: (stream: Stream) => StreamHandlers): Dialer {
  return localService((stream, onDone) => {
    const cancel = stack.schedule(SPEED_TEST_LIMIT_MS, () => stream.abort());
    const handlers = serve(stream);
    stream.handlers = {
      ...handlers,
      onClose: (failure) => {
        handlers.onClose?.(failure);
        cancel();
        onDone();
      },
    };
    handlers.onReadable?.();
    handlers.onWritable?.();
  });
}

function source(stream: Stream): StreamHandlers {
  return {
    onReadable: () => stream.consume(stream.readable),
    onWritable: () => {
      while (stream.write(FILLER) === FILLER.length);
    },
  };
}

function sink(stack: Stack, stream: Stream): StreamHandlers {
  let received = 0;
  let finished = false;
  let cancelReport: (() => void) | undefined;
  const report = (): void => {
    cancelReport = undefined;
    const count = Buffer.alloc(8);
    count.writeBigUInt64BE(BigInt(received));
    if (stream.writable >= count.length) stream.write(count);
  };
  return {
    onReadable: () => {
      if (finished) return;
      received += stream.readable;
      stream.consume(stream.readable);
      finished = stream.ended;
      if (finished) {
        cancelReport?.();
        report();
        stream.end();
      } else {
        cancelReport ??= stack.schedule(REPORT_INTERVAL_MS, report);
      }
    },
    onClose: () => cancelReport?.(),
  };
}
