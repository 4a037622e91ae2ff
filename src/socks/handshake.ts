// What the three proxy protocols share. Each is a generator that does no I/O: it asks for bytes and yields replies.
import { canonicalAddress, type Endpoint } from '../packet/address.ts';
import type { Credentials, Destination, DialFailure } from './api.ts';

/** A count of bytes to read; bytes to read up to and including a delimiter; or bytes to send. */
export type Step = number | { readonly until: number } | { readonly send: Uint8Array };
export type Conversation<T> = Generator<Step, T, Buffer>;

export type RefusalReason = 'malformed' | 'unauthenticated' | 'unsupported';

export type Outcome =
  | {
      readonly kind: 'connect';
      readonly destination: Destination;
      readonly success: Uint8Array;
      readonly failure: (kind: DialFailure, message: string) => Uint8Array;
    }
  | {
      readonly kind: 'associate';
      /** The port that the client will send from, or 0 if it does not know. */
      readonly clientPort: number;
      readonly success: (relay: Endpoint) => Uint8Array;
      readonly failure: Uint8Array;
    }
  | { readonly kind: 'pac'; readonly reply: (script: string) => Uint8Array }
  | { readonly kind: 'refuse'; readonly reason: RefusalReason; readonly reply: Uint8Array };

export interface HandshakeOptions {
  readonly credentials: Credentials | undefined;
  readonly udp: boolean;
}

export function refuse(reason: RefusalReason, reply: Uint8Array = new Uint8Array()): Outcome {
  return { kind: 'refuse', reason, reply };
}

const MAX_NAME_LENGTH = 253;

/** One spelling for each host, so that no other spelling slips past a rule. Undefined if it is no host. */
export function canonicalHost(written: string): string | undefined {
  const address = canonicalAddress(written.replace(/^\[(.*)\]$/, '$1'));
  if (address !== undefined) return address;
  if (!/^[\p{L}\p{M}\p{N}_.-]+$/u.test(written)) return undefined;
  // URL encodes international names, and reads the forms of IPv4 that resolvers do, such as 0x7f.1.
  const name = URL.parse(`http://${written}`)?.hostname.replace(/\.$/, '') ?? '';
  return name.length <= MAX_NAME_LENGTH && !name.split('.').includes('') ? name : undefined;
}
