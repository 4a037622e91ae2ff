// DNS messages in a stream, each behind its length (RFC 7766 section 8).
import type { Stream } from '../../mptcp/stream.ts';

const LENGTH_BYTES = 2;

export function withLength(message: Buffer): Buffer {
  const length = Buffer.alloc(LENGTH_BYTES);
  length.writeUInt16BE(message.length);
  return Buffer.concat([length, message]);
}

/** The first message in what has been received, once it is whole. */
export function firstMessage(received: Buffer): Buffer | undefined {
  const end = received.length < LENGTH_BYTES ? Infinity : LENGTH_BYTES + received.readUInt16BE();
  return received.length >= end ? received.subarray(LENGTH_BYTES, end) : undefined;
}

/** Takes the next message from the stream, if all of it has come. */
export function takeMessage(stream: Pick<Stream, 'readable' | 'peek' | 'read'>): Buffer | undefined {
  if (stream.readable < LENGTH_BYTES) return undefined;
  const length = LENGTH_BYTES + Buffer.concat(stream.peek(LENGTH_BYTES)).readUInt16BE();
  return stream.readable >= length ? stream.read(length).subarray(LENGTH_BYTES) : undefined;
}

/** False, with nothing written, if the stream has no room for all of it. */
export function putMessage(stream: Pick<Stream, 'writable' | 'write'>, message: Buffer): boolean {
  const bytes = withLength(message);
  return stream.writable >= bytes.length && stream.write(bytes) > 0;
}
