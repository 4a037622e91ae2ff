// The private-use TLV with which a Plait converter says, in its answer to Info, that it carries datagrams.
import type { Endpoint } from '../packet/address.ts';
import { decodePeer, encodePeer, type Extensions, PEER_LENGTH } from './message.ts';

export const DATAGRAMS_TYPE = 194;
const VERSION = 1;
const MAX_ENDPOINTS = 4;

export interface DatagramOffer {
  /** Behind a balancer, the addresses of the node that answered, so that all links reach the same one. */
  readonly node: readonly Endpoint[];
}

export function encodeOffer({ node }: DatagramOffer): Uint8Array {
  const endpoints = node.slice(0, MAX_ENDPOINTS);
  return Buffer.concat([Uint8Array.of(VERSION, endpoints.length), ...endpoints.map(encodePeer)]);
}

/** Further bytes are left for later releases. */
export function decodeOffer(extensions: Extensions): DatagramOffer | undefined {
  const value = extensions.get(DATAGRAMS_TYPE);
  const count = value?.[1] ?? Infinity;
  if (value?.[0] !== VERSION || count > MAX_ENDPOINTS || value.length < 2 + count * PEER_LENGTH) return undefined;
  return { node: Array.from({ length: count }, (_, index) => decodePeer(value.subarray(2 + index * PEER_LENGTH))) };
}
