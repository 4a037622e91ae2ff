import type { ConvertError } from '../convert/message.ts';
import type { Request } from './admission.ts';

/**
 * Acts on one private-use TLV of a request, before the request's SYN is answered. It may add a TLV to the reply, or
 * refuse the request. For a Connect, `onEnd` is called once the session is over or has failed to start.
 */
export type Negotiator = (request: Request) => Negotiated | undefined;

export interface Negotiated {
  readonly reply?: readonly [type: number, value: Uint8Array];
  readonly error?: ConvertError;
  readonly onEnd?: () => void;
}
