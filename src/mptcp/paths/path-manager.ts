import { type Endpoint, familyOf } from '../../packet/address.ts';
import type { Path } from '../../tcp/link.ts';
import type { LivenessStatus } from '../../tcp/status.ts';

/** A subflow as a path manager sees it. */
export interface ManagedSubflow {
  /** Set if we dialled it. */
  readonly path: Path | undefined;
  readonly remote: Endpoint;
  readonly openedAt: number;
  /** It is not the first subflow; and its MP_JOIN exchange has not been completed. */
  readonly isJoin: boolean;
  readonly joining: boolean;
  /** Both handshakes, TCP's and MPTCP's, are complete. */
  readonly established: boolean;
  /** It is established, not stalled, and not closing. */
  readonly working: boolean;
  readonly liveness: LivenessStatus;
  /** It needs a successor at once: the peer has removed its address or closed its side, or options have gone missing. */
  readonly withdrawn: boolean;
  /** Why it ended: the network meddled with it, or the peer refused it and said not to try again. */
  readonly meddled: boolean;
  readonly refusedForGood: boolean;
}

export interface Route {
  readonly path: Path;
  readonly remote: Endpoint;
}

export interface PathPlan<Subflow> {
  /** In the order in which to carry them out. */
  readonly steps: readonly ({ readonly open: Route } | { readonly close: Subflow })[];
  /** When to plan again, if nothing changes before. */
  readonly reviewAt: number;
}

/** Decides which subflows a dialled connection has. What they carry is the scheduler's business. */
export interface PathManager {
  /**
   * Called whenever the subflows, our `paths` or the `remotes` at which the peer may be joined have changed. A subflow
   * on any other path is dropped.
   */
  plan<Subflow extends ManagedSubflow>(
    now: number,
    subflows: readonly Subflow[],
    paths: readonly Path[],
    remotes: readonly Endpoint[],
  ): PathPlan<Subflow>;
  onSubflowClosed?(now: number, subflow: ManagedSubflow, others: readonly ManagedSubflow[]): void;
  /** The network has changed, so earlier failures no longer count. */
  forgetFailures?(): void;
  /** The network has interfered on every route, so the connection should not wait long for a new subflow. */
  readonly everyRouteInterferes?: boolean;
}

/** The endpoint to dial on a path, or undefined if the path cannot reach the peer. */
export function endpointOn(path: Path, remote: Endpoint): Endpoint | undefined {
  const address = path.translate ? path.translate(remote.address) : remote.address;
  return address !== undefined && familyOf(address) === familyOf(path.address)
    ? { address, port: remote.port }
    : undefined;
}
