import ipaddr from 'ipaddr.js';

export type Family = 4 | 6;

/** Addresses are canonical text (see `canonicalAddress`), so `===` compares them. */
export interface Endpoint {
  readonly address: string;
  readonly port: number;
}

export const ANY_ADDRESS = { 4: '0.0.0.0', 6: '::' } as const;

export function familyOf(address: string): Family {
  return address.includes(':') ? 6 : 4;
}

/** The one spelling of an address: RFC 5952 for IPv6, dotted IPv4 for a mapped one. Undefined if it is no address. */
export function canonicalAddress(text: string): string | undefined {
  if (ipaddr.IPv4.isValidFourPartDecimal(text)) return text;
  if (!ipaddr.IPv6.isValid(text)) return undefined;
  const address = ipaddr.IPv6.parse(text);
  return address.isIPv4MappedAddress() ? address.toIPv4Address().toString() : new ipaddr.IPv6(address.parts).toString();
}

const MAX_NAME_LENGTH = 253;

/** The one spelling of a host's name: lower case, in its ASCII form, without a final dot. Undefined if it is no name. */
export function canonicalName(text: string): string | undefined {
  if (!/^[\p{L}\p{M}\p{N}_.-]+$/u.test(text)) return undefined;
  // URL encodes international names, and reads the forms of IPv4 that resolvers do, such as 0x7f.1.
  const name = URL.parse(`http://${text}`)?.hostname.replace(/\.$/, '') ?? '';
  return name.length <= MAX_NAME_LENGTH && !name.split('.').includes('') ? name : undefined;
}

export function formatEndpoint({ address, port }: Endpoint): string {
  return familyOf(address) === 6 ? `[${address}]:${port}` : `${address}:${port}`;
}

export function sameEndpoint(a: Endpoint, b: Endpoint): boolean {
  return a.port === b.port && a.address === b.address;
}

interface CachedAddress {
  readonly bytes: Uint8Array;
  readonly text: string;
}

// Packets name the same few addresses again and again, so both conversions are cached.
const CACHE_SLOTS = 4096;
const byBytes = Array.from<CachedAddress | undefined>({ length: CACHE_SLOTS });
const byText = new Map<string, Uint8Array>();

/** The 4 or 16 bytes of an address. The result is shared: do not change it. */
export function addressBytes(address: string): Uint8Array {
  let bytes = byText.get(address);
  if (!bytes) {
    if (byText.size >= CACHE_SLOTS) byText.clear();
    bytes = Uint8Array.from(ipaddr.parse(address).toByteArray());
    byText.set(address, bytes);
  }
  return bytes;
}

export function readAddress(bytes: Uint8Array, at: number, family: Family): string {
  const length = family === 4 ? 4 : 16;
  let hash = 0;
  for (let i = 0; i < length; i++) hash = (Math.imul(hash, 61) + bytes[at + i]!) | 0;
  const slot = hash & (CACHE_SLOTS - 1);
  const cached = byBytes[slot];
  if (cached?.bytes.length === length && startsWith(bytes, at, cached.bytes)) return cached.text;
  const copy = Uint8Array.from(bytes.subarray(at, at + length));
  const text = family === 4 ? copy.join('.') : new ipaddr.IPv6([...copy]).toString();
  byBytes[slot] = { bytes: copy, text };
  return text;
}

function startsWith(bytes: Uint8Array, at: number, prefix: Uint8Array): boolean {
  for (let i = 0; i < prefix.length; i++) if (bytes[at + i] !== prefix[i]) return false;
  return true;
}

/** False for unspecified, multicast and broadcast addresses, which no TCP connection can have (RFC 9293 MUST-46). */
export function isUnicast(address: string): boolean {
  const bytes = addressBytes(address);
  return bytes.length === 4 ? bytes[0] !== 0 && bytes[0]! < 224 : bytes[0] !== 0xff && address !== '::';
}

/** An IPv4 address or an IPv6 /48: what one party can be expected to hold. */
export function sourceOf(address: string): string {
  return familyOf(address) === 4 ? address : addressBytes(address).subarray(0, 6).join(':');
}
