// The link that an administrator hands to a user.
import { createHash } from 'node:crypto';
import type { Endpoint } from '../packet/address.ts';
import { ManagementError } from './api.ts';
import { DEVICE_ID_BYTES } from './cookie.ts';

export const INVITATION_SECRET_BYTES = 16;
export const MAX_ENDPOINTS = 16;
/** An IP address or a host name. It is shown to users, so it has no room for anything else. */
export const HOST_PATTERN = /^[A-Za-z0-9_.:-]{1,253}$/;

const PREFIX = 'plait://join/';
const VERSION = 1;
const PIN_BYTES = 32;
const CHECK_BYTES = 3;
const MAX_LINK_LENGTH = 8192;
const ID_AT = 1 + PIN_BYTES;
const SECRET_AT = ID_AT + DEVICE_ID_BYTES;
const ENDPOINTS_AT = SECRET_AT + INVITATION_SECRET_BYTES;

export interface Invitation {
  /** SHA-256 of the converter's public key, in hexadecimal. */
  readonly pin: string;
  /** The id that the device will have. */
  readonly id: string;
  readonly secret: Buffer;
  readonly endpoints: readonly Endpoint[];
}

/** One word with nothing that a shell would expand. */
export function formatInvitation({ pin, id, secret, endpoints }: Invitation): string {
  const body = Buffer.concat([
    Buffer.of(VERSION),
    Buffer.from(pin + id, 'hex'),
    secret,
    ...endpoints.flatMap(({ address, port }) => [Buffer.of(port >> 8, port, address.length), Buffer.from(address)]),
  ]);
  return PREFIX + Buffer.concat([body, checkOf(body)]).toString('base64url');
}

export function parseInvitation(link: string): Invitation {
  // Mail programs wrap long lines and add brackets.
  const pasted = link.length > MAX_LINK_LENGTH ? '' : link.replace(/[\s<>"'`]/g, '');
  // People paste the whole line that the administrator was shown, command and all.
  const text = pasted.slice(Math.max(0, pasted.indexOf(PREFIX)));
  if (!text.startsWith(PREFIX)) {
    throw new ManagementError(`That is not an invitation. Paste the link that starts with ${PREFIX}`);
  }
  const bytes = Buffer.from(text.slice(PREFIX.length), 'base64url');
  const body = bytes.subarray(0, -CHECK_BYTES);
  if (body.length <= ENDPOINTS_AT || !checkOf(body).equals(bytes.subarray(-CHECK_BYTES))) throw damaged();
  if (body[0] !== VERSION) throw new ManagementError('This invitation is from a newer Plait. Update, then try again.');
  return {
    pin: body.toString('hex', 1, ID_AT),
    id: body.toString('hex', ID_AT, SECRET_AT),
    secret: body.subarray(SECRET_AT, ENDPOINTS_AT),
    endpoints: readEndpoints(body.subarray(ENDPOINTS_AT)),
  };
}

function readEndpoints(bytes: Buffer): Endpoint[] {
  const endpoints: Endpoint[] = [];
  for (let at = 0; at < bytes.length;) {
    const end = at + 3 + (bytes[at + 2] ?? 0);
    if (end > bytes.length || endpoints.length === MAX_ENDPOINTS) throw damaged();
    const endpoint = { address: bytes.toString('latin1', at + 3, end), port: bytes.readUInt16BE(at) };
    if (endpoint.port === 0 || !HOST_PATTERN.test(endpoint.address)) throw damaged();
    endpoints.push(endpoint);
    at = end;
  }
  return endpoints;
}

/** Tells a link that was cut short from a converter that is down. It is no protection against forgery. */
function checkOf(body: Buffer): Buffer {
  return createHash('sha256').update(body).digest().subarray(0, CHECK_BYTES);
}

function damaged(): ManagementError {
  return new ManagementError('This invitation is incomplete or damaged. Copy the whole link again.');
}
