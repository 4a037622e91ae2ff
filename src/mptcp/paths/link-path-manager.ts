import { type Endpoint, formatEndpoint, sameEndpoint } from '../../packet/address.ts';
import type { Path } from '../../tcp/link.ts';
import { endpointOn, type ManagedSubflow, type PathManager, type PathPlan, type Route } from './path-manager.ts';

/** A subflow stalled this long gets a successor, in case a NAT has forgotten it. */
const REPLACE_AFTER_MS = 1000;
const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;
/** The longest back-off while no subflow works. */
const MAX_URGENT_RETRY_MS = 2000;
/** The end of a subflow that has lived this long does not count as a failure of its route. */
const SETTLED_MS = 5000;
/** A route is given up once the network has interfered with this many subflows on it. One may be an accident. */
const MAX_INTERFERENCES = 2;

interface RouteRecord extends Route {
  failures: number;
  interferences: number;
  retryAt: number;
}

/** Keeps one working subflow on each link, or as a `mesh` one for each pair of addresses. */
export class LinkPathManager implements PathManager {
  private routes: RouteRecord[] = [];

  constructor(private readonly mesh: boolean) {}

  get everyRouteInterferes(): boolean {
    return this.routes.length > 0 && this.routes.every(({ interferences }) => interferences >= MAX_INTERFERENCES);
  }

  forgetFailures(): void {
    for (const route of this.routes) route.failures = route.retryAt = 0;
  }

  plan<Subflow extends ManagedSubflow>(
    now: number,
    subflows: readonly Subflow[],
    paths: readonly Path[],
    remotes: readonly Endpoint[],
  ): PathPlan<Subflow> {
    this.routes = this.listRoutes(paths, remotes);
    const urgent = !subflows.some(({ working }) => working);
    const steps: PathPlan<Subflow>['steps'][number][] = [];
    let reviewAt = Infinity;
    for (const group of new Set(this.routes.map(({ path, remote }) => this.groupOf(path, remote)))) {
      const members = subflows.filter(({ path, remote }) => path && this.groupOf(path, remote) === group);
      const good = members.find(({ working, withdrawn }) => working && !withdrawn);
      if (good) {
        for (const other of members) if (other !== good) steps.push({ close: other });
      } else if (members.every(({ established }) => established)) {
        const next = this.successor(now, group, members, urgent);
        if (typeof next === 'number') reviewAt = Math.min(reviewAt, next);
        else steps.push({ open: next });
      }
    }
    return { steps, reviewAt };
  }

  onSubflowClosed(now: number, subflow: ManagedSubflow, others: readonly ManagedSubflow[]): void {
    if (!subflow.path) return;
    const route = this.routeFor(subflow.path, subflow.remote);
    if (!this.routes.includes(route)) this.routes.push(route);
    if (subflow.meddled) route.interferences++;
    route.failures = now - subflow.openedAt > SETTLED_MS && !subflow.joining ? 0 : route.failures + 1;
    const urgent = !others.some(({ working }) => working);
    const backoff = Math.min(urgent ? MAX_URGENT_RETRY_MS : MAX_RETRY_MS, FIRST_RETRY_MS * 2 ** (route.failures - 1));
    route.retryAt = now + (route.failures === 0 || !subflow.isJoin ? 0 : backoff);
    if (subflow.refusedForGood && !subflow.meddled && !urgent) route.retryAt = Infinity;
  }

  /** For a group with no good subflow: the route to join on now, or the time at which to look again. */
  private successor(now: number, group: string, members: readonly ManagedSubflow[], urgent: boolean): Route | number {
    const replaceAt = Math.max(
      ...members.map(({ liveness, withdrawn }) => (withdrawn ? 0 : liveness.stalledAt + REPLACE_AFTER_MS)),
    );
    if (replaceAt > now) return replaceAt;
    const candidates = this.routes.filter(
      ({ path, remote, interferences }) =>
        this.groupOf(path, remote) === group && interferences < MAX_INTERFERENCES && (urgent || !path.suspect),
    );
    const ready = candidates
      .filter(({ retryAt }) => retryAt <= now || (urgent && retryAt === Infinity))
      .sort((a, b) => a.failures - b.failures)[0];
    if (ready) return ready;
    // A back-off that began while other subflows worked is cut short.
    if (urgent) for (const route of candidates) route.retryAt = Math.min(route.retryAt, now + MAX_URGENT_RETRY_MS);
    return Math.min(...candidates.map(({ retryAt }) => retryAt));
  }

  private listRoutes(paths: readonly Path[], remotes: readonly Endpoint[]): RouteRecord[] {
    const routes: RouteRecord[] = [];
    for (const path of paths) {
      for (const endpoint of remotes) {
        const remote = endpointOn(path, endpoint);
        if (!remote || routes.some((route) => route.path === path && sameEndpoint(route.remote, remote))) continue;
        routes.push(this.routeFor(path, remote));
      }
    }
    // A copy has no spare room, which adds up over many connections.
    return routes.slice();
  }

  private routeFor(path: Path, remote: Endpoint): RouteRecord {
    const known = this.routes.find((route) => route.path === path && sameEndpoint(route.remote, remote));
    return known ?? { path, remote, failures: 0, interferences: 0, retryAt: 0 };
  }

  /** Routes of one group stand in for each other. */
  private groupOf(path: Path, remote: Endpoint): string {
    return this.mesh ? `${path.link.name} ${path.address} ${formatEndpoint(remote)}` : path.link.name;
  }
}
