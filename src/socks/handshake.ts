// What the proxy's protocols share. Each version of SOCKS is a generator that does no I/O: it asks for bytes and yields replies.
import { canonicalAddress, canonicalName, type Endpoint } from '../packet/address.ts';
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
  | { readonly kind: 'refuse'; readonly reason: RefusalReason; readonly reply: Uint8Array };

/** The client speaks HTTP, which Node parses. `first` has been read already. */
export interface HttpStart {
  readonly kind: 'http';
  readonly first: Uint8Array;
}

export interface HandshakeOptions {
  readonly credentials: Credentials | undefined;
  readonly udp: boolean;
}

export function refuse(reason: RefusalReason, reply: Uint8Array = new Uint8Array()): Outcome {
  return { kind: 'refuse', reason, reply };
}

/** One spelling for each host, so that no other spelling slips past a rule. Undefined if it is no host. */
export function canonicalHost(written: string): string | undefined {
  return canonicalAddress(written.replace(/^\[(.*)\]$/, '$1')) ?? canonicalName(written);
}
