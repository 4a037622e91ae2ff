// Frames in an MPTCP stream, each behind its 16-bit length, for where no link lets UDP through to the converter.
// The converter's side starts with a random id.
import type { Stream } from '../mptcp/stream.ts';
import type { FrameReceiver, FrameTunnel } from '../packet/frame.ts';

export const STREAM_ID_LENGTH = 16;
const LENGTH_BYTES = 2;
const ROOM = 16_384;

export class StreamTunnel implements FrameTunnel {
  readonly room = ROOM;
  private rest: Buffer = Buffer.alloc(0);

  private constructor(
    private readonly stream: Stream,
    readonly id: Uint8Array,
  ) {}

  static atConverter(stream: Stream, id: Uint8Array): StreamTunnel {
    stream.write(id);
    return new StreamTunnel(stream, id);
  }

  /** Rejects if the stream ends, or the signal ends it, before its id has come. */
  static async atAgent(stream: Stream, signal: AbortSignal): Promise<StreamTunnel> {
    let wake: (() => void) | undefined;
    const onEvent = (): void => wake?.();
    stream.handlers = { onReadable: onEvent, onClose: onEvent };
    signal.addEventListener('abort', onEvent);
    while (!signal.aborted && stream.state === 'open' && !stream.ended) {
      if (stream.readable >= STREAM_ID_LENGTH)
        return new StreamTunnel(stream, Buffer.from(stream.read(STREAM_ID_LENGTH)));
      await new Promise<void>((resolve) => (wake = resolve));
    }
    stream.abort();
    throw new Error('The stream for datagrams has closed.');
  }

  /** Takes the stream over. `onClose` is called once, however it ends. */
  start(receiver: FrameReceiver, onClose: () => void): void {
    const onReadable = (): void => this.read(receiver);
    this.stream.handlers = { onReadable, onClose };
    onReadable();
  }

  /** A frame that the stream has no room for is dropped, as a full link would drop it. */
  send(head: Uint8Array, payload?: Uint8Array): void {
    const length = head.length + (payload?.length ?? 0);
    if (this.stream.state !== 'open' || length > ROOM || this.stream.writable < LENGTH_BYTES + length) return;
    this.stream.write(Uint8Array.of(length >> 8, length & 0xff));
    this.stream.write(head);
    if (payload) this.stream.write(payload);
  }

  flush(): void {}

  close(): void {
    this.stream.abort();
  }

  private read(receiver: FrameReceiver): void {
    const bytes = Buffer.concat([this.rest, this.stream.read()]);
    let at = 0;
    while (at + LENGTH_BYTES <= bytes.length) {
      const start = at + LENGTH_BYTES;
      const end = start + bytes.readUInt16BE(at);
      if (end === start || end - start > ROOM) return this.close();
      if (end > bytes.length) break;
      receiver.handleFrame(this, bytes, start, end, 0);
      at = end;
    }
    this.rest = Buffer.from(bytes.subarray(at));
    receiver.handleBatchEnd();
    if (this.stream.ended) this.close();
  }
}
