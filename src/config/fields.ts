// Kinds of value that the agent's and the converter's settings share. Each accepts its own output again.
import ipaddr from 'ipaddr.js';
import { z } from 'zod';
import { canonicalAddress, canonicalName, type Endpoint } from '../packet/address.ts';

/** The error option of a schema, worded to be followed by what was found. */
export function expected(what: string): { error: string } {
  return { error: `expected ${what}` };
}

/** Text that `parse` checks and brings to one spelling. */
export function parsedText<T>(what: string, parse: (text: string) => T | undefined): z.ZodType<T, string> {
  return z.string(expected(what)).transform((text, context) => {
    const value = parse(text.trim());
    if (value !== undefined) return value;
    context.issues.push({ code: 'custom', input: text, message: `expected ${what}` });
    return z.NEVER;
  });
}

export function integer(min: number, max: number, what = 'a whole number'): z.ZodInt {
  const error = expected(`${what} from ${min} to ${max}`);
  return z.int(error).min(min, error).max(max, error);
}

export const port = integer(1, 65535, 'a port');
export const ipAddress = parsedText('an IPv4 or IPv6 address', canonicalAddress);
export const domainName = parsedText('a domain name such as example.org', canonicalDomain);
export const host = parsedText(
  'an IP address or a host name, without a port',
  (text) => canonicalAddress(text) ?? canonicalDomain(text),
);
/** CIDR. A bare address stands for itself alone. */
export const network = parsedText('a network such as 192.0.2.0/24 or 2001:db8::/32', canonicalNetwork);
/** Stays text: `parseEndpoint` takes it apart. Port 0 picks a free one. */
export const listenAddress = parsedText('an address and port such as 127.0.0.1:1080 or [::1]:1080', (text) =>
  parseEndpoint(text) ? text : undefined,
);
export const httpUrl = parsedText('an http:// or https:// address', (text) =>
  /^https?:$/.test(URL.parse(text)?.protocol ?? '') ? text : undefined,
);

const SIZE = 'a number of bytes, or a size such as "500 MB" or "1.5 GB"';
/** Becomes a number of bytes. */
export const byteSize = z.union([z.int().min(0, expected(SIZE)), parsedText(SIZE, parseSize)], expected(SIZE));

export const logLevel = z.enum(['error', 'warn', 'info', 'debug']).default('info').describe('How much the log holds.');

export const congestion = z
  .enum(['auto', 'bbr', 'cubic', 'newreno', 'lia', 'olia', 'balia'])
  .default('auto')
  .describe('Congestion control for what this end sends.');

export const checksums = z
  .enum(['strict', 'fallback', 'off'])
  .default('strict')
  .describe('MPTCP checksums. When one fails, "strict" drops the subflow and "fallback" may go on as plain TCP.');

const extension = (description: string): z.ZodDefault<z.ZodEnum<{ off: 'off'; on: 'on'; required: 'required' }>> =>
  z.enum(['off', 'on', 'required']).default('on').describe(description);

export const extensions = z
  .strictObject({
    authentication: extension('Keys from the enrolment, so that seeing a handshake gives no power over it.'),
    controlStream: extension('Reliable signalling of addresses, priorities and shared bottlenecks.'),
    inactivityTimer: extension('An agreed time for which a connection lives with no subflow.'),
    trustedPaths: extension('Control messages prefer links whose source addresses are validated.'),
    tcpAo: extension('TCP-AO on the management connection.'),
  })
  .prefault({})
  .describe('Extensions between a Plait agent and a Plait converter. "on" uses one if the other end agrees.');

export type Extensions = z.output<typeof extensions>;

export function parseEndpoint(text: string): Endpoint | undefined {
  const match = /^(?:\[(.+)\]|([^:]+)):(\d{1,5})$/.exec(text);
  if (!match) return undefined;
  const name = match[1] ?? match[2]!;
  const address = name === 'localhost' ? '127.0.0.1' : canonicalAddress(name);
  const port = Number(match[3]);
  return address && port <= 65535 ? { address, port } : undefined;
}

export function isLoopback(address: string): boolean {
  return ipaddr.process(address).range() === 'loopback';
}

function canonicalDomain(text: string): string | undefined {
  const name = canonicalName(text) ?? '';
  const wellFormed = name.split('.').every((label) => /^[a-z0-9_-]{1,63}$/.test(label));
  // URL reads "10.1" as an address.
  return wellFormed && !ipaddr.isValid(name) ? name : undefined;
}

function canonicalNetwork(text: string): string | undefined {
  const [, written = '', prefix] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  if (canonicalAddress(written) === undefined) return undefined;
  const address = ipaddr.parse(written);
  const bits = address.kind() === 'ipv4' ? 32 : 128;
  const length = prefix === undefined ? bits : Number(prefix);
  return length <= bits ? `${address.toString()}/${length}` : undefined;
}

function parseSize(text: string): number | undefined {
  const [, amount, prefix = '', binary] = /^(\d+(?:\.\d+)?)\s*(?:([kmgt])(i)?)?b$/i.exec(text) ?? [];
  if (amount === undefined) return undefined;
  const power = prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0;
  const bytes = Math.round(Number(amount) * (binary ? 1024 : 1000) ** power);
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}
