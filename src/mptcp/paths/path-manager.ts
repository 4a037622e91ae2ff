import { type Endpoint, familyOf, formatEndpoint, sameEndpoint } from '../../packet/address.ts';
import { ResetReason } from '../../packet/mptcp-option.ts';
import { Protection } from '../../tcp/ao/protection.ts';
import type { Timer } from '../../tcp/environment.ts';
import type { Path } from '../../tcp/link.ts';
import type { Connection } from '../connection.ts';
import { JoinGate } from './join-gate.ts';
import type { ConnectOptions } from '../options.ts';
import { MAX_SUBFLOWS, Subflow } from '../subflow.ts';

/** A subflow stalled this long gets a successor, in case a NAT has forgotten it. */
const REPLACE_AFTER_MS = 1000;
const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;
/** While nothing works, waiting costs more than asking. */
const MAX_URGENT_RETRY_MS = 2000;
/** A subflow that has lived this long was a success, whatever ended it. */
const SETTLED_MS = 5000;
/** Meddling once may be an accident. */
const STRIKES_TO_BAN = 2;
/** Only the sender sees data vanish. So after receiving, we probe the subflows that have been quiet this long. */
const QUIET_MS = 1000;

/** One way to reach the peer, and how it has fared. */
interface Route {
  readonly path: Path;
  readonly remote: Endpoint;
  failures: number;
  strikes: number;
  retryAt: number;
}

/** Decides which subflows a dialled connection has. What they carry is the scheduler's business. */
export interface PathManager {
  /** Something has changed: `maintain` should look again. With `afresh`, earlier failures are forgiven. */
  review(afresh?: boolean): void;
  /** Opens and closes subflows, if anything has changed. */
  maintain(): void;
  onData(subflow: Subflow): void;
  onSubflowClosed(subflow: Subflow): void;
  /** Every way to the peer has meddled. */
  readonly hopeless: boolean;
  close(): void;
}

/** The endpoint to dial on a path, or undefined if the path cannot reach the peer. */
export function reach(path: Path, remote: Endpoint): Endpoint | undefined {
  const address = path.translate ? path.translate(remote.address) : remote.address;
  return address !== undefined && familyOf(address) === familyOf(path.address)
    ? { address, port: remote.port }
    : undefined;
}

/** Keeps one working subflow on each link, or with the `mesh` option one for each pair of addresses. */
export class LinkPathManager implements PathManager {
  private routes: Route[] = [];
  private stale = true;
  /** It was turned away at a gate while it had no data to move. */
  private queuedAsIdle = false;
  private dataAt = -Infinity;
  private retryTimer: Timer | undefined;
  private quietTimer: Timer | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly options: ConnectOptions,
  ) {}

  get hopeless(): boolean {
    return this.routes.length > 0 && this.routes.every(({ strikes }) => strikes >= STRIKES_TO_BAN);
  }

  private get busy(): boolean {
    const { env, sender } = this.connection;
    return sender.acked < sender.written || env.now - this.dataAt < SETTLED_MS;
  }

  review(afresh = false): void {
    if (afresh) for (const route of this.routes) route.failures = route.retryAt = 0;
    this.stale = true;
    this.connection.wake();
  }

  maintain(): void {
    if (!this.stale && !(this.queuedAsIdle && this.busy)) return;
    const { connection } = this;
    const paths = this.options.paths?.() ?? [this.options.path];
    for (const subflow of connection.subflows) {
      if (subflow.path && !paths.includes(subflow.path)) subflow.discard();
    }
    this.stale = this.queuedAsIdle = false;
    if (!connection.joinable || !connection.opening.dssSeen) return;
    connection.addresses.keepPaths(paths);
    for (const subflow of connection.subflows) subflow.announcePriority();

    const { branchesAt } = connection;
    if (branchesAt > connection.env.now) return this.reviewAt(branchesAt);

    this.routes = this.listRoutes(paths);
    let nextAt = Infinity;
    for (const group of new Set(this.routes.map((route) => this.groupOf(route.path, route.remote)))) {
      nextAt = Math.min(nextAt, this.fill(group));
    }
    this.reviewAt(nextAt);
  }

  onData(subflow: Subflow): void {
    const { now } = this.connection.env;
    this.dataAt = now;
    // Data on a backup means that the peer has given up on the others, so they are asked sooner.
    const at = now + (subflow.backup ? subflow.tcb.liveness.stallTimeout : QUIET_MS);
    this.quietTimer ??= this.connection.env.timer({ onTimer: () => this.probeQuiet() });
    if (at < this.quietTimer.due) this.quietTimer.arm(at);
  }

  onSubflowClosed(subflow: Subflow): void {
    const { now } = this.connection.env;
    this.stale = true;
    if (!subflow.path) return;
    const route = this.routeFor(subflow.path, subflow.tcb.remote);
    if (!this.routes.includes(route)) this.routes.push(route);
    if (subflow.meddled) route.strikes++;
    route.failures = now - subflow.openedAt > SETTLED_MS && subflow.join?.done !== false ? 0 : route.failures + 1;
    const limit = this.connection.subflows.some(({ working }) => working) ? MAX_RETRY_MS : MAX_URGENT_RETRY_MS;
    route.retryAt =
      now + (route.failures === 0 || !subflow.join ? 0 : Math.min(limit, FIRST_RETRY_MS * 2 ** (route.failures - 1)));
    if (subflow.refusedForGood && !subflow.meddled && limit === MAX_RETRY_MS) route.retryAt = Infinity;
  }

  close(): void {
    this.retryTimer?.dispose();
    this.quietTimer?.dispose();
  }

  private reviewAt(at: number): void {
    this.retryTimer?.dispose();
    this.retryTimer = at < Infinity ? this.connection.env.timer({ onTimer: () => this.review() }) : undefined;
    this.retryTimer?.arm(at);
  }

  private listRoutes(paths: readonly Path[]): Route[] {
    const { opening, addresses } = this.connection;
    const configured = opening.peerDeniesJoin ? [] : [this.options.remote, ...(this.options.alternatives ?? [])];
    const routes: Route[] = [];
    for (const path of paths) {
      for (const endpoint of [...configured, ...addresses.remote]) {
        const remote = reach(path, endpoint);
        if (!remote || routes.some((route) => route.path === path && sameEndpoint(route.remote, remote))) continue;
        routes.push(this.routeFor(path, remote));
      }
    }
    // A copy has no spare room, which adds up over many connections.
    return routes.slice();
  }

  private routeFor(path: Path, remote: Endpoint): Route {
    const known = this.routes.find((route) => route.path === path && sameEndpoint(route.remote, remote));
    return known ?? { path, remote, failures: 0, strikes: 0, retryAt: 0 };
  }

  /** Routes of one group stand in for each other. */
  private groupOf(path: Path, remote: Endpoint): string {
    return this.options.mesh ? `${path.link.name} ${path.address} ${formatEndpoint(remote)}` : path.link.name;
  }

  /** Sees that the group has one good subflow. Returns when to look again. */
  private fill(group: string): number {
    const { subflows, env } = this.connection;
    const members = subflows.filter(({ path, tcb }) => path && this.groupOf(path, tcb.remote) === group);
    const good = members.find(({ working, withdrawn }) => working && !withdrawn);
    if (good) {
      for (const other of members) if (other !== good) other.reset(ResetReason.poorPerformance);
      return Infinity;
    }
    if (members.some(({ established }) => !established)) return Infinity;
    const replaceAt = Math.max(
      ...members.map(({ tcb, withdrawn }) => (withdrawn ? 0 : tcb.liveness.stalledAt + REPLACE_AFTER_MS)),
    );
    if (replaceAt > env.now) return replaceAt;

    const desperate = !subflows.some(({ working }) => working);
    const open = this.routes.filter(
      ({ path, remote, strikes }) =>
        this.groupOf(path, remote) === group && strikes < STRIKES_TO_BAN && (desperate || !path.suspect),
    );
    const route = open
      .filter(({ retryAt }) => retryAt <= env.now || (desperate && retryAt === Infinity))
      .sort((a, b) => a.failures - b.failures)[0];
    if (!route)
      return Math.min(...open.map(({ retryAt }) => (desperate ? Math.min(retryAt, this.hurry(open)) : retryAt)));
    const gate = JoinGate.of(env.peer(route.path.link, route.remote.address));
    if (gate.admits(this, this.busy)) return this.join(route, gate) ? Infinity : env.now + MAX_URGENT_RETRY_MS;
    this.queuedAsIdle = !this.busy;
    return Infinity;
  }

  /** Cuts short the back-off that routes earned while others still worked. */
  private hurry(routes: readonly Route[]): number {
    const soon = this.connection.env.now + MAX_URGENT_RETRY_MS;
    for (const route of routes) route.retryAt = Math.min(route.retryAt, soon);
    return soon;
  }

  private join({ path, remote }: Route, gate: JoinGate): boolean {
    const { connection } = this;
    const port = connection.subflows.length < MAX_SUBFLOWS ? connection.env.allocatePort(path, remote) : undefined;
    if (port === undefined) return false;
    connection.env.counters.joinsSent++;
    const tuple = { link: path.link, local: { address: path.address, port }, remote };
    const { aoKeys } = connection.first.tcb;
    const subflow = new Subflow(connection, tuple, { path, joining: true, ao: aoKeys && Protection.join(aoKeys) });
    subflow.join!.onSettled = gate.enter();
    subflow.sendSyn();
    return true;
  }

  private probeQuiet(): void {
    const { env, subflows, receiver } = this.connection;
    if (receiver.finished) return;
    const onlyBackups = subflows.every(({ backup }) => backup);
    for (const { tcb, backup, established } of subflows) {
      const quiet = env.now - tcb.liveness.heardAt >= Math.min(QUIET_MS / 2, tcb.liveness.stallTimeout);
      if (established && quiet && (onlyBackups || !backup)) tcb.probe();
    }
    // One more look follows the last data, unless this one came after a full quiet time.
    if (env.now - this.dataAt < QUIET_MS / 2) this.quietTimer!.arm(env.now + QUIET_MS);
    else this.quietTimer = undefined;
  }
}
