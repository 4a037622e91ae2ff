import type { Duplex } from 'node:stream';
import type { Failure, Stream } from '../mptcp/stream.ts';
import { endedByReset } from './socket-end.ts';
import { type Relayed, RESET_LINGER_MS } from '../stack/splice.ts';

/** The most that is handed to the socket at once. The window opens again only when it has all been taken. */
const MAX_WRITE = 1 << 20;

type Socket = Duplex & { resetAndDestroy?(): unknown };

/**
 * Joins a stream to a Node socket, which must allow half-open connections, taking over the stream's handlers. Ends,
 * back-pressure and resets pass both ways. `onDone` is called once both have closed. `forward` counts the bytes from
 * the stream to the socket.
 */
export function bridge(stream: Stream, socket: Duplex, onDone?: (failure: Failure | undefined) => void): Relayed {
  return new Bridge(stream, socket, onDone).relayed;
}

class Bridge {
  readonly relayed = { forward: 0, backward: 0 };
  /** What the socket has given and the stream has not taken. */
  private waiting: Uint8Array | undefined;
  private writing = false;
  private streamClosed = false;
  private socketEnded = false;
  private socketClosed = false;

  constructor(
    private readonly stream: Stream,
    private readonly socket: Socket,
    private readonly onDone?: (failure: Failure | undefined) => void,
  ) {
    stream.handlers = {
      onReadable: () => this.toSocket(),
      onWritable: () => this.toStream(),
      onClose: () => this.onStreamClose(),
    };
    // An error is followed by `close`, which is where it is acted on.
    socket.on('error', () => {});
    socket.on('close', () => this.onSocketClose());
    socket.on('end', () => this.onSocketEnd());
    socket.on('data', (chunk: Buffer) => {
      this.waiting = this.waiting ? Buffer.concat([this.waiting, chunk]) : chunk;
      this.toStream();
    });
    if (socket.readableEnded) this.onSocketEnd();
    else this.toStream();
    this.toSocket();
    if (socket.destroyed) this.onSocketClose();
    if (stream.state === 'closed') this.onStreamClose();
  }

  private toStream(): void {
    const { stream, socket, waiting } = this;
    if (waiting) {
      const count = stream.write(waiting);
      this.relayed.backward += count;
      this.waiting = count < waiting.length ? waiting.subarray(count) : undefined;
    }
    if (this.waiting) socket.pause();
    else if (this.socketEnded) stream.end();
    else socket.resume();
  }

  private onSocketEnd(): void {
    this.socketEnded = !endedByReset(this.socket);
    if (this.socketEnded) this.toStream();
    else this.socket.destroy();
  }

  /** The socket writes straight from the stream's buffer, so the bytes are consumed only once it is done. */
  private toSocket(): void {
    const { stream, socket } = this;
    if (this.writing || !socket.writable) return;
    const views = stream.peek(MAX_WRITE);
    if (views.length === 0) {
      if (stream.ended) socket.end();
      return;
    }
    const length = views.reduce((sum, view) => sum + view.length, 0);
    const onWritten = (error?: Error | null): void => {
      if (error) return;
      this.writing = false;
      this.relayed.forward += length;
      stream.consume(length);
      if (stream.failure) this.resetSocket();
      else this.toSocket();
    };
    this.writing = true;
    socket.cork();
    views.forEach((view, index) => socket.write(view, index === views.length - 1 ? onWritten : undefined));
    socket.uncork();
  }

  private onStreamClose(): void {
    if (this.streamClosed) return;
    this.streamClosed = true;
    // A write that the kernel took at once has not called back yet; one that is really stuck is not waited for.
    if (this.stream.failure) queueMicrotask(() => this.resetSocket());
    else this.toSocket();
    this.finishIfDone();
  }

  private onSocketClose(): void {
    if (this.socketClosed) return;
    this.socketClosed = true;
    const { socket, stream } = this;
    if (!this.socketEnded || !socket.writableFinished) stream.abort(RESET_LINGER_MS);
    this.finishIfDone();
  }

  /** A plain close would look like a complete stream. Only TCP sockets can be reset. */
  private resetSocket(): void {
    const { socket } = this;
    if (socket.destroyed) return;
    try {
      if (socket.resetAndDestroy && !socket.writableEnded) socket.resetAndDestroy();
      else socket.destroy(new Error(`connection lost: ${this.stream.failure?.kind}`));
    } catch {
      socket.destroy();
    }
  }

  private finishIfDone(): void {
    if (this.streamClosed && this.socketClosed) this.onDone?.(this.stream.failure);
  }
}
