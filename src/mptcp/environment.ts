import type { Endpoint } from '../packet/address.ts';
import type { TcpCounters } from '../tcp/counters.ts';
import type { TcpEnvironment } from '../tcp/environment.ts';
import type { Path } from '../tcp/link.ts';
import type { Connection } from './connection.ts';
import type { MptcpCounters } from './counters.ts';
import type { Subflow } from './subflow.ts';

/** What a connection needs from the stack. */
export interface Environment extends TcpEnvironment {
  readonly counters: TcpCounters & MptcpCounters;
  /** Every connection that holds anything, and those of them that can be joined, by their tokens. */
  readonly connections: Set<Connection>;
  readonly tokens: Map<number, Connection>;
  /** From now on the tuple's segments go to this subflow. */
  attach(subflow: Subflow): void;
  detach(subflow: Subflow): void;
  randomBytes(length: number): Uint8Array;
  /** In [0, 1). */
  readonly random: () => number;
  /** A free local port, the wanted one if there is one. */
  allocatePort(path: Path, remote: Endpoint, wanted?: number): number | undefined;
  /** Has `Connection.service` called before the stack rests. */
  enqueue(connection: Connection): void;
}
