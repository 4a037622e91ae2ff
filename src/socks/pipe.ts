import { Duplex } from 'node:stream';
import type { ClientSocket } from './api.ts';

/** One end of a connection in memory. It ends, pushes back and resets as a TCP socket does. */
export class PipeEnd extends Duplex implements ClientSocket {
  private peer!: PipeEnd;
  /** Finishes the peer's write, once this end wants more. */
  private taken: (() => void) | undefined;

  static pair(): [PipeEnd, PipeEnd] {
    const [a, b] = [new PipeEnd(), new PipeEnd()];
    [a.peer, b.peer] = [b, a];
    return [a, b];
  }

  resetAndDestroy(): void {
    this.destroy();
  }

  /** Node's HTTP agent calls these on a socket that it keeps. */
  setKeepAlive(): void {}
  setTimeout(): void {}
  ref(): void {}
  unref(): void {}

  override _read(): void {
    const { taken } = this;
    this.taken = undefined;
    taken?.();
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    // The stack writes views of a buffer that it uses again.
    if (this.peer.destroyed || this.peer.push(Buffer.from(chunk))) done();
    else this.peer.taken = done;
  }

  override _final(done: () => void): void {
    this.peer.push(null);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (!this.writableFinished || !this.peer.writableFinished) {
      this.peer.destroy(Object.assign(new Error('The connection was reset.'), { code: 'ECONNRESET' }));
    }
    done(error);
  }
}
