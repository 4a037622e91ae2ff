import type { Endpoint } from '../packet/address.ts';
import type { TcpCounters } from '../tcp/counters.ts';
import type { TcpEnvironment } from '../tcp/environment.ts';
import type { Path } from '../tcp/link.ts';
import type { MptcpCounters } from './counters.ts';

/** What the parts of a connection need from the stack. */
export interface Environment extends TcpEnvironment {
  readonly counters: TcpCounters & MptcpCounters;
  randomBytes(length: number): Uint8Array;
  /** In [0, 1). */
  readonly random: () => number;
  isTokenTaken(token: number): boolean;
  /** A free local port, the wanted one if there is one. */
  allocatePort(path: Path, remote: Endpoint, wanted?: number): number | undefined;
}
