// A private-use TLV beside Not Authorized. Behind a NAT, a client has no other way to learn which address was refused.
import type { Endpoint } from '../packet/address.ts';
import { decodePeer, encodePeer, type Extensions, type Message, PEER_LENGTH } from './message.ts';
import { decodePreferences } from './preferences.ts';

const SEEN_AS_TYPE = 200;

/** Only for a probe from Plait's own agent: another client might not expect it. */
export function encodeSeenAs(request: Message, from: Endpoint): Extensions | undefined {
  if (!request.info || !decodePreferences(request.extensions)) return undefined;
  return new Map([[SEEN_AS_TYPE, encodePeer(from)]]);
}

export function decodeSeenAs(extensions: Extensions): string | undefined {
  const value = extensions.get(SEEN_AS_TYPE);
  return value && value.length >= PEER_LENGTH ? decodePeer(value).address : undefined;
}
