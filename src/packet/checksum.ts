// The Internet checksum (RFC 1071). A "sum" is the folded 16-bit one's-complement sum, not yet inverted.
import { IPV4_HEADER_LENGTH, IPV6_HEADER_LENGTH, Ipv4Field, Ipv6Field, ipVersion } from './layout.ts';

/** Below this, making a word view costs more than it saves. */
const WORDWISE_FROM = 128;
const LITTLE_ENDIAN = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1;

export function fold(sum: number): number {
  return sum === 0 ? 0 : ((sum - 1) % 0xffff) + 1;
}

/** The sum of the same bytes had they stood one position later. */
export function swap(sum: number): number {
  return ((sum & 0xff) << 8) | (sum >>> 8);
}

export function sumBytes(bytes: Uint8Array, start: number, end: number): number {
  if (end - start < WORDWISE_FROM) return fold(sumPairs(bytes, start, end));
  const lead = -(bytes.byteOffset + start) & 3;
  const count = ((end - start - lead) >>> 4) << 2;
  const tail = start + lead + count * 4;
  const words = sumWords(new Uint32Array(bytes.buffer, bytes.byteOffset + start + lead, count));
  const rest = fold((LITTLE_ENDIAN ? swap(words) : words) + sumPairs(bytes, tail, end));
  return fold(sumPairs(bytes, start, start + lead) + (lead & 1 ? swap(rest) : rest));
}

function sumPairs(bytes: Uint8Array, start: number, end: number): number {
  let sum = 0;
  let at = start;
  for (; at + 1 < end; at += 2) sum += (bytes[at]! << 8) | bytes[at + 1]!;
  return at < end ? sum + (bytes[at]! << 8) : sum;
}

/** Takes a multiple of four words. Doubles hold the carries of up to 8 MiB exactly, and two sums run side by side. */
function sumWords(words: Uint32Array): number {
  const { length } = words;
  let first = 0;
  let second = 0;
  for (let i = 0; i < length; i += 4) {
    first += words[i]! + words[i | 1]!;
    second += words[i | 2]! + words[i | 3]!;
  }
  return fold(first + second);
}

/** The sum of the pseudo-header of the IP packet that starts at `ip`. */
export function sumPseudoHeader(bytes: Uint8Array, ip: number, protocol: number, length: number): number {
  const addresses =
    ipVersion(bytes, ip) === 4
      ? sumPairs(bytes, ip + Ipv4Field.source, ip + IPV4_HEADER_LENGTH)
      : sumPairs(bytes, ip + Ipv6Field.source, ip + IPV6_HEADER_LENGTH);
  return fold(addresses + protocol + length);
}
