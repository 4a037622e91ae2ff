// What a request to the HTTP proxy asks for (RFC 9110 and RFC 9112), and the proxy's own replies.
import { type IncomingMessage, STATUS_CODES } from 'node:http';
import { canonicalAddress } from '../packet/address.ts';
import type { Credentials, Destination, DialFailure } from './api.ts';
import { matches } from './credentials.ts';
import { canonicalHost, type RefusalReason } from './handshake.ts';
import { PAC_PATH } from './pac.ts';

export interface Reply {
  readonly status: number;
  readonly body: string;
  readonly headers?: Readonly<Record<string, string>>;
}

/** An `http://` address, in the parts that the request to its server needs. */
export interface Target {
  readonly destination: Destination;
  readonly authority: string;
  readonly path: string;
}

export type Intent =
  | { readonly kind: 'tunnel'; readonly destination: Destination }
  | { readonly kind: 'forward'; readonly target: Target }
  | { readonly kind: 'pac' }
  | { readonly kind: 'refuse'; readonly reason: RefusalReason; readonly reply: Reply };

const HTTP_PORT = 80;
const NOT_A_SERVER = 'This is the Plait proxy. It takes SOCKS, HTTP CONNECT, and requests for http:// addresses.';
const CHALLENGE = { 'Proxy-Authenticate': 'Basic realm="Plait", charset="UTF-8"' };

const FAILURES: Readonly<Record<DialFailure, number>> = {
  general: 502,
  blocked: 403,
  networkUnreachable: 502,
  hostUnreachable: 502,
  nameNotFound: 502,
  refused: 502,
  timeout: 504,
};

export function intentOf(
  { method, url = '', headers }: Pick<IncomingMessage, 'method' | 'url' | 'headers'>,
  credentials: Credentials | undefined,
): Intent {
  if (method === 'GET' && url.split('?')[0] === PAC_PATH) {
    return isOwnName(headers.host) ? { kind: 'pac' } : refuse('unauthenticated', 403, 'Ask for this file by address.');
  }
  // The path stays as it was written: a proxy may not normalise it (RFC 9110 section 7.7).
  const [, authority, path = ''] = /^http:\/\/([^/?#]*)([^#]*)/i.exec(url) ?? [];
  if (method !== 'CONNECT' && authority === undefined) {
    return refuse('unsupported', 405, NOT_A_SERVER, { Allow: 'CONNECT' });
  }
  if (credentials && !isAuthorized(headers['proxy-authorization'], credentials)) {
    return refuse('unauthenticated', 407, 'This proxy needs a user name and password.', CHALLENGE);
  }
  if (method === 'CONNECT') {
    const destination = destinationOf(url);
    return destination ? { kind: 'tunnel', destination } : refuse('malformed', 400, 'Expected host:port.');
  }
  const destination = destinationOf(authority!, HTTP_PORT);
  if (!destination) return refuse('malformed', 400, 'Expected http://host/path, with no user name in it.');
  // RFC 9112 sections 3.2.1 and 3.2.4.
  const originForm = path === '' && method === 'OPTIONS' ? '*' : path.replace(/^(?!\/)/, '/');
  return { kind: 'forward', target: { destination, authority: authority!, path: originForm } };
}

export function failureReply(kind: DialFailure, message: string): Reply {
  return { status: FAILURES[kind], body: `${message}\n` };
}

export function headersOf({ body, headers }: Reply): Record<string, string> {
  return {
    'Content-Type': 'text/plain; charset=utf-8',
    'Content-Length': `${Buffer.byteLength(body)}`,
    'Cache-Control': 'no-store',
    'X-Content-Type-Options': 'nosniff',
    Connection: 'close',
    ...headers,
  };
}

/** For a socket that Node's server no longer writes to. */
export function encodeReply(reply: Reply): Uint8Array {
  const fields = Object.entries(headersOf(reply)).map(([name, value]) => `${name}: ${value}\r\n`);
  return Buffer.from(`HTTP/1.1 ${reply.status} ${STATUS_CODES[reply.status]}\r\n${fields.join('')}\r\n${reply.body}`);
}

function refuse(reason: RefusalReason, status: number, sentence: string, headers?: Reply['headers']): Intent {
  return { kind: 'refuse', reason, reply: { status, body: `${sentence}\n`, headers } };
}

function destinationOf(authority: string, defaultPort?: number): Destination | undefined {
  const [, name = '', digits] = /^(.+?)(?::(\d{0,5}))?$/.exec(authority) ?? [];
  const [host, port = 0] = [canonicalHost(name), digits ? Number(digits) : defaultPort];
  return host !== undefined && port >= 1 && port <= 65535 ? { host, port } : undefined;
}

/** A web page could otherwise read the file, by pointing a name of its own at this address. */
function isOwnName(header = 'localhost'): boolean {
  const host = canonicalHost(header.replace(/:\d+$/, '')) ?? '';
  return host === 'localhost' || canonicalAddress(host) !== undefined;
}

/** RFC 7617. */
function isAuthorized(header: string | undefined, credentials: Credentials): boolean {
  const pair = Buffer.from(/^basic +(\S+)$/i.exec(header ?? '')?.[1] ?? '', 'base64');
  const colon = pair.indexOf(':');
  return colon >= 0 && matches(credentials, pair.subarray(0, colon), pair.subarray(colon + 1));
}
