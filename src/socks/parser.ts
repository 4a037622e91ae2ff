// Reads a client's handshake, in whichever protocol and however its bytes are split.
import {
  refuse,
  type Conversation,
  type HandshakeOptions,
  type HttpStart,
  type Outcome,
  type Step,
} from './handshake.ts';
import { SOCKS4, socks4 } from './socks4.ts';
import { SOCKS5, socks5 } from './socks5.ts';

export const MAX_HANDSHAKE_BYTES = 16_384;

const NOTHING: Buffer = Buffer.alloc(0);

export class HandshakeParser {
  private readonly conversation: Conversation<Outcome | HttpStart>;
  private step: IteratorResult<Step, Outcome | HttpStart>;
  private pending = NOTHING;
  private consumed = 0;

  /** `send` gets the replies that come before the request. The last reply is in the outcome. */
  constructor(
    options: HandshakeOptions,
    private readonly send: (bytes: Uint8Array) => void,
  ) {
    this.conversation = anyProtocol(options);
    this.step = this.conversation.next();
  }

  /** Once there is an outcome: the bytes that followed the handshake. */
  get rest(): Buffer {
    return this.pending;
  }

  /** Undefined while more is needed. */
  push(chunk: Buffer): Outcome | HttpStart | undefined {
    this.pending = this.pending.length === 0 ? chunk : Buffer.concat([this.pending, chunk]);
    while (!this.step.done) {
      const step = this.step.value;
      if (typeof step === 'object' && 'send' in step) {
        this.send(step.send);
        this.step = this.conversation.next();
        continue;
      }
      // A delimiter that has not come yet needs at least one more byte.
      const length = typeof step === 'number' ? step : this.pending.indexOf(step.until) + 1 || this.pending.length + 1;
      if (this.consumed + length > MAX_HANDSHAKE_BYTES) return refuse('malformed');
      if (length > this.pending.length) return undefined;
      const bytes = this.pending.subarray(0, length);
      this.pending = this.pending.subarray(length);
      this.consumed += length;
      this.step = this.conversation.next(bytes);
    }
    return this.step.value;
  }
}

function* anyProtocol(options: HandshakeOptions): Conversation<Outcome | HttpStart> {
  const first = yield 1;
  if (first[0] === SOCKS5) return yield* socks5(options);
  if (first[0] === SOCKS4) return yield* socks4(options);
  return /[A-Z]/.test(first.toString('latin1')) ? { kind: 'http', first } : refuse('malformed');
}
