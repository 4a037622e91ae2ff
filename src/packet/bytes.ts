// Big-endian reads with no bounds check: callers check the length of a whole header once.

export function u16(bytes: Uint8Array, at: number): number {
  return (bytes[at]! << 8) | bytes[at + 1]!;
}

export function u32(bytes: Uint8Array, at: number): number {
  return ((bytes[at]! << 24) | (bytes[at + 1]! << 16) | (bytes[at + 2]! << 8) | bytes[at + 3]!) >>> 0;
}

const SMALL_COPY = 64;

export function copyOf(bytes: Uint8Array, start: number, end: number): Uint8Array {
  // A view would first move a small array out of the heap, which costs more than the loop.
  if (end - start > SMALL_COPY) return new Uint8Array(bytes.subarray(start, end));
  const copy = new Uint8Array(end - start);
  for (let at = start; at < end; at++) copy[at - start] = bytes[at]!;
  return copy;
}

export const NO_BYTES: Uint8Array = new Uint8Array(0);
