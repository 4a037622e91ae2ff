// The converter's side of RFC 8803: which requests are well formed, and the errors that answer the rest.
import type { Failure } from '../mptcp/stream.ts';
import { addressBytes, type Endpoint, familyOf } from '../packet/address.ts';
import { OptionKind } from '../packet/option-kind.ts';
import { type ConvertError, ErrorCode, MAX_MESSAGE_LENGTH, type Message, VERSION } from './message.ts';
import { type TcpOption } from './tcp-options.ts';

/** What the Supported TCP Extensions TLV lists. The first three are in every SYN that we send. */
export const SUPPORTED_OPTIONS: readonly number[] = [
  OptionKind.sackPermitted,
  OptionKind.timestamp,
  OptionKind.mptcp,
  OptionKind.fastOpen,
];

/** These belong to the stack that ends the connection (sections 7.1 to 7.3). */
const IGNORED_OPTIONS: readonly number[] = [OptionKind.mss, OptionKind.windowScale, OptionKind.sack];

/** The fixed header and the Error TLV's own first word leave this much of a reply. */
const MAX_ECHO = MAX_MESSAGE_LENGTH - 8;

/** An error whose value is one byte: zero, a version, a delay in seconds or an ICMP code. */
export function plainError(code: number, value = 0): ConvertError {
  return { code, value: Uint8Array.of(value) };
}

export const UNSUPPORTED_VERSION = plainError(ErrorCode.unsupportedVersion, VERSION);
export const NOT_AUTHORIZED = plainError(ErrorCode.notAuthorized);
/** Limits ease quickly, and behind a balancer the next request may reach another node: so one second, not thirty. */
export const RESOURCE_EXCEEDED = plainError(ErrorCode.resourceExceeded, 1);
const NETWORK_FAILURE = plainError(ErrorCode.networkFailure, 10);

/** An error that carries whole words after a zero: an echoed message (figure 23), or a cookie. */
export function errorWith(code: number, words: Uint8Array): ConvertError {
  return { code, value: Buffer.concat([Uint8Array.of(0), words.subarray(0, MAX_ECHO)]) };
}

/** What is wrong with a request that could be decoded, if anything. `bytes` is the request as it came. */
export function checkRequest(request: Message, bytes: Uint8Array): ConvertError | undefined {
  if (request.extendedHeader || request.supportedExtensions || request.error) {
    return errorWith(ErrorCode.unsupportedMessage, bytes);
  }
  if (!request.connect) return request.info ? undefined : errorWith(ErrorCode.malformedMessage, bytes);
  if (!isDialable(request.connect.peer)) return errorWith(ErrorCode.malformedMessage, bytes);
  const refused = new Set(request.connect.options.filter((option) => !isAcceptable(option)).map(({ kind }) => kind));
  return refused.size > 0 ? { code: ErrorCode.unsupportedTcpOption, value: Uint8Array.from(refused) } : undefined;
}

/** Not loopback, multicast, broadcast or unspecified (section 6.2.5). */
function isDialable({ address, port }: Endpoint): boolean {
  if (port === 0) return false;
  const first = addressBytes(address)[0]!;
  if (familyOf(address) === 6) return first !== 0xff && address !== '::' && address !== '::1';
  return first !== 127 && first >> 4 !== 0xe && address !== '0.0.0.0' && address !== '255.255.255.255';
}

function isAcceptable({ kind, value }: TcpOption): boolean {
  if (IGNORED_OPTIONS.includes(kind)) return true;
  // RFC 7413 section 4.1.1: no cookie, or an even 4 to 16 bytes.
  if (kind === OptionKind.fastOpen && value.length >= 4) return value.length <= 16 && value.length % 2 === 0;
  // A value would have to be copied into our SYN, and timestamps and keys must be our own (sections 7.4 and 7.5).
  return SUPPORTED_OPTIONS.includes(kind) && value.length === 0;
}

/** `offline` means that the converter has no route at all, rather than none to this destination. */
export type DialFailure = Failure | { readonly kind: 'offline' };

const ICMP_HOST_UNREACHABLE = { 4: 1, 6: 3 } as const;

export function dialError(failure: DialFailure, destination: Endpoint): ConvertError {
  switch (failure.kind) {
    case 'unreachable':
      return plainError(ErrorCode.destinationUnreachable, failure.code);
    case 'timeout':
      // Network Failure would make the client shun this converter because of one silent server.
      return plainError(ErrorCode.destinationUnreachable, ICMP_HOST_UNREACHABLE[familyOf(destination.address)]);
    case 'exhausted':
      return RESOURCE_EXCEEDED;
    case 'offline':
      return NETWORK_FAILURE;
    default:
      return plainError(ErrorCode.connectionReset);
  }
}
