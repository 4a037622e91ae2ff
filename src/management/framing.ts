// Messages on a byte stream: a 32-bit length, then JSON.
import type { z } from 'zod';
import { ManagementError } from './api.ts';
import { MAX_POLICY_BYTES } from './policy.ts';

const LENGTH_BYTES = 4;

export const MAX_DEVICE_MESSAGE = 8 * 1024;
/** Escaping can double a policy's text. */
export const MAX_CONVERTER_MESSAGE = 2 * MAX_POLICY_BYTES + 32 * 1024;

export function frame(message: object): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(LENGTH_BYTES), Buffer.from(JSON.stringify(message))]);
  bytes.writeUInt32BE(bytes.length - LENGTH_BYTES);
  return bytes;
}

export class MessageDecoder<Message> {
  private waiting = Buffer.alloc(0);

  constructor(
    private readonly schema: z.ZodType<Message>,
    private readonly limit: number,
  ) {}

  /** The messages that this chunk completes. */
  *push(chunk: Uint8Array): Generator<Message, void> {
    this.waiting = Buffer.concat([this.waiting, chunk]);
    while (this.waiting.length >= LENGTH_BYTES) {
      const length = this.waiting.readUInt32BE(0);
      if (length > this.limit) throw new ManagementError('the peer sent a message that is too long');
      if (this.waiting.length < LENGTH_BYTES + length) return;
      const text = this.waiting.toString('utf8', LENGTH_BYTES, LENGTH_BYTES + length);
      this.waiting = this.waiting.subarray(LENGTH_BYTES + length);
      yield parseMessage(text, this.schema);
    }
  }
}

/** Reads no further while the caller is busy with a message, so a fast peer meets back-pressure. */
export async function* readMessages<Message>(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  schema: z.ZodType<Message>,
  limit: number,
): AsyncGenerator<Message, void> {
  const decoder = new MessageDecoder(schema, limit);
  for await (const chunk of chunks) yield* decoder.push(chunk);
}

function parseMessage<Message>(text: string, schema: z.ZodType<Message>): Message {
  try {
    return schema.parse(JSON.parse(text));
  } catch {
    // The parser's own message would quote the text, which may hold a secret.
    throw new ManagementError('the peer sent a message that this version of Plait cannot read');
  }
}
