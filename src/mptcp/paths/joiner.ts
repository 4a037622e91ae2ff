import type { Endpoint } from '../../packet/address.ts';
import type { Tuple } from '../../tcp/environment.ts';
import type { Path } from '../../tcp/link.ts';
import type { Environment } from '../environment.ts';
import type { ConnectOptions } from '../options.ts';
import { MAX_SUBFLOWS, type Subflow } from '../subflow.ts';
import { JoinGate } from './join-gate.ts';
import { LinkPathManager } from './link-path-manager.ts';
import type { PathManager, PathPlan, Route } from './path-manager.ts';

/** For a join that found no free port, or no room among the subflows. */
const RETRY_MS = 2000;

/** Runs a dialled connection's path manager: knows when to ask it, and finds each join a port and a turn. */
export class Joiner {
  private readonly manager: PathManager;
  private stale = true;
  /** A join gate has queued it while it had no data to move, so it may ask again once it has. */
  private queuedAsIdle = false;
  private reviewAt = Infinity;
  private underWay: readonly { readonly local: Endpoint; readonly gate: JoinGate }[] = [];

  /** `owner.wake` is called when there is something to plan, which another connection's join may bring about. */
  constructor(
    private readonly env: Environment,
    private readonly options: ConnectOptions,
    private readonly owner: { wake(): void },
  ) {
    this.manager = options.pathManager?.() ?? new LinkPathManager(options.mesh === true);
  }

  get due(): number {
    return this.reviewAt;
  }

  get everyRouteInterferes(): boolean {
    return this.manager.everyRouteInterferes === true;
  }

  /** Something has changed, so the plan is out of date. */
  review(): void {
    this.stale = true;
    this.owner.wake();
  }

  onPathsChanged(): void {
    this.manager.forgetFailures?.();
    this.review();
  }

  onTimer(): void {
    this.reviewAt = Infinity;
    this.review();
  }

  /** Returns the connection's present paths if it is time to plan. `busy`: it has data to move. */
  takeReview(busy: boolean): readonly Path[] | undefined {
    if (!this.stale && !(this.queuedAsIdle && busy)) return undefined;
    this.stale = this.queuedAsIdle = false;
    return this.options.paths?.() ?? [this.options.path];
  }

  postpone(until: number): void {
    this.reviewAt = until;
  }

  /** The peer may be joined at what it has `announced`, and unless it has denied that, where it was dialled. */
  plan(
    subflows: readonly Subflow[],
    paths: readonly Path[],
    announced: readonly Endpoint[],
    firstDenied: boolean,
  ): PathPlan<Subflow>['steps'] {
    const { remote, alternatives = [], mayJoinAt } = this.options;
    const allowed = mayJoinAt ? announced.filter(mayJoinAt) : announced;
    const remotes = firstDenied ? allowed : [remote, ...alternatives, ...allowed];
    const { steps, reviewAt } = this.manager.plan(this.env.now, subflows, paths, remotes);
    this.reviewAt = reviewAt;
    return steps;
  }

  /** The tuple for a join, or undefined if it has to wait. `onJoinEnded` must follow. */
  beginJoin({ path, remote }: Route, subflowCount: number, busy: boolean): Tuple | undefined {
    const { env } = this;
    const gate = JoinGate.of(env.peer(path.link, remote.address));
    if (!gate.admits(this, busy)) {
      this.queuedAsIdle = !busy;
      return undefined;
    }
    const port = subflowCount < MAX_SUBFLOWS ? env.allocatePort(path, remote) : undefined;
    if (port === undefined) {
      this.reviewAt = Math.min(this.reviewAt, env.now + RETRY_MS);
      return undefined;
    }
    const local = { address: path.address, port };
    gate.enter();
    this.underWay = this.underWay.concat({ local, gate });
    return { link: path.link, local, remote };
  }

  onJoinEnded({ local }: Tuple): void {
    const join = this.underWay.find((each) => each.local === local);
    this.underWay = this.underWay.filter((each) => each !== join);
    join?.gate.leave();
  }

  onSubflowClosed(subflow: Subflow, others: readonly Subflow[]): void {
    this.manager.onSubflowClosed?.(this.env.now, subflow, others);
  }
}
