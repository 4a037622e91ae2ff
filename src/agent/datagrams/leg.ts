import type { FlowStatus } from '../../control/status.ts';
import type { Failure } from '../../datagram/wire.ts';
import type { Endpoint } from '../../packet/address.ts';

/** What an application's socket hears. A payload is valid only during the call. */
export interface Application {
  deliver(peer: Endpoint, payload: Uint8Array): void;
  fail(peer: Endpoint, failure: Exclude<Failure, 'busy'>): void;
}

/** One way out for an application's socket, in one family: a mapping at a converter, or a socket on a link. */
export interface Leg {
  /** False once its datagrams should go another way. */
  readonly works: boolean;
  send(peer: Endpoint, payload: Uint8Array): void;
  describe(): Pick<FlowStatus, 'route' | 'bulk' | 'saved' | 'paths'>;
  close(): void;
}
