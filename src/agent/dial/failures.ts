// Why a dial failed, in the proxy's terms.
import { codeOf, messageOf } from '../../host/text.ts';
import type { Failure } from '../../mptcp/stream.ts';
import type { Family } from '../../packet/address.ts';
import { DialError, type DialFailure } from '../../socks/api.ts';

/** The converter will not serve this connection, but another converter or a direct connection may. */
export class ConverterUnavailable extends DialError {
  constructor(message: string) {
    super('general', message);
  }
}

/** By the Code field of Destination Unreachable, in RFC 792, RFC 1812 and RFC 4443. */
const ICMP_CODES: Record<Family, Readonly<Record<number, DialFailure>>> = {
  4: {
    0: 'networkUnreachable',
    3: 'refused',
    6: 'networkUnreachable',
    9: 'blocked',
    10: 'blocked',
    11: 'networkUnreachable',
    13: 'blocked',
  },
  6: { 0: 'networkUnreachable', 1: 'blocked', 4: 'refused', 5: 'blocked', 6: 'blocked' },
};

const SYSTEM_CODES: Readonly<Record<string, DialFailure>> = {
  ECONNREFUSED: 'refused',
  ECONNRESET: 'refused',
  ENETUNREACH: 'networkUnreachable',
  ENETDOWN: 'networkUnreachable',
  EADDRNOTAVAIL: 'networkUnreachable',
  EHOSTUNREACH: 'hostUnreachable',
  ETIMEDOUT: 'timeout',
  EACCES: 'blocked',
  EPERM: 'blocked',
};

export function unreachable(family: Family, code: number): DialError {
  return new DialError(ICMP_CODES[family][code] ?? 'hostUnreachable');
}

export function fromFailure(failure: Failure | undefined): DialError {
  if (failure?.kind === 'unreachable') return unreachable(failure.family, failure.code);
  return new DialError(failure?.kind === 'refused' || failure?.kind === 'timeout' ? failure.kind : 'general');
}

export function fromSystem(error: unknown): DialError {
  return new DialError(SYSTEM_CODES[codeOf(error) ?? ''] ?? 'general', messageOf(error));
}

export function failedWith(error: unknown, kind: DialFailure): boolean {
  return error instanceof DialError && error.kind === kind;
}
