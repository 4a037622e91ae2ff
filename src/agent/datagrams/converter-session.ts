// The agent's end of a datagram session with one converter. It keeps a path attached on each link, tells the converter
// how to use them, and turns to an MPTCP stream when no tunnel works. While no datagram passes it sends nothing.
import { DATAGRAMS_TYPE, type DatagramOffer } from '../../convert/datagram-offer.ts';
import { DATAGRAM_STREAM } from '../../convert/services.ts';
import type { DatagramPath } from '../../datagram/path.ts';
import { type DatagramCounters, DatagramSession, type Deliver, type Flow } from '../../datagram/session.ts';
import { StreamTunnel } from '../../datagram/stream-tunnel.ts';
import { decodeFrame, type Detachment, type Failure, type Plan, type Role } from '../../datagram/wire.ts';
import { SESSION_ID_LENGTH, STREAM_PATH } from '../../datagram/wire.ts';
import { type Endpoint, familyOf, sameEndpoint } from '../../packet/address.ts';
import type { FrameReceiver, OpenFrameTunnel } from '../../packet/frame.ts';
import type { TunnelPath } from '../../transport/udp/api.ts';
import type { Context } from '../context.ts';
import { dialConverter } from '../converters/convert-dial.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { CANCELLED } from '../race.ts';

const ATTACH_RETRY = { leastMs: 50, mostMs: 10_000 };
/** A link that carries nothing is pinged this often, so that its state and its NAT's mapping are ready. */
const STANDBY_PING_MS = 5_000;
/** How long tunnels may go unanswered before the stream is opened. */
const STREAM_AFTER_MS = 400;
/** After a refusal, or a stream that could not be opened, flows go another way for this long. */
const PAUSE_MS = 5_000;
/** Flows stay through an outage this long, since leaving would change their public address. */
const OUTAGE_MS = 3_000;
const REVIEW_MS = 10;
/** More than could have been on its way when a converter restarted. */
const SEQUENCE_GAP = 1 << 20;

export interface FlowEvents {
  readonly deliver: Deliver;
  fail(peer: Endpoint, failure: Failure): void;
}

/** One link's tunnel, or the stream. */
interface Way {
  readonly id: number;
  readonly tunnel: OpenFrameTunnel;
  readonly over?: { readonly link: Uplink; readonly path: TunnelPath; readonly endpoint: Endpoint };
  path: DatagramPath;
  generation: number;
  attempts: number;
  attachAt: number;
  attachedAt: number;
  denied: boolean;
  doubted: boolean;
}

export class ConverterSession {
  readonly session: DatagramSession;
  private readonly id = new Uint8Array(SESSION_ID_LENGTH);
  private readonly ways = new Map<number, Way>();
  private readonly ids = new Map<Uplink, number>();
  private readonly flows = new Map<number, FlowEvents>();
  private closed = false;
  private lastFlow = 0;
  private generations = 0;
  private newestSequence = 0;
  private dialling: AbortController | undefined;
  private pausedUntil = -Infinity;
  private reviewedAt = -Infinity;
  /** Since when no tunnel has been known to work. */
  private lackingSince: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    readonly converter: RemoteConverter,
    readonly offer: DatagramOffer,
    private readonly counters: DatagramCounters,
    /** Told when flows should think again about coming here. */
    private readonly onChange: () => void,
  ) {
    context.fillRandom(this.id);
    this.session = new DatagramSession(context.stack, counters);
    this.session.onTick = () => this.review();
    this.followLinks();
  }

  get idle(): boolean {
    return this.flows.size === 0;
  }

  /** Datagrams, in both directions, that only a second link delivered. */
  get saved(): number {
    return this.session.saved + this.session.savedThere;
  }

  /** Whether a new flow should start here. */
  get open(): boolean {
    const { converter } = this;
    return !this.closed && this.now >= this.pausedUntil && converter.available && !!converter.client.datagramOffer;
  }

  /** Whether a flow should stay. */
  get carries(): boolean {
    const { now, lackingSince } = this;
    if (this.closed || this.converter.behindVpn) return false;
    if (this.open || [...this.ways.values()].some((way) => works(way, now))) return true;
    return now >= this.pausedUntil && lackingSince !== undefined && now - lackingSince < OUTAGE_MS;
  }

  /** Each path's number, with its link's name or none for the stream. */
  linkNames(): Map<number, string | undefined> {
    return new Map([...[...this.ids].map(([{ name }, id]) => [id, name] as const), [STREAM_PATH, undefined]]);
  }

  openFlow(events: FlowEvents): Flow {
    this.flows.set(++this.lastFlow, events);
    return this.session.openFlow(this.lastFlow, events.deliver);
  }

  closeFlow(flow: Flow): void {
    this.flows.delete(flow.out.id);
    this.session.closeFlow(flow);
    this.session.sendControl({ type: 'close', flow: flow.out.id });
  }

  send(flow: Flow, peer: Endpoint, payload: Uint8Array): void {
    if (this.now - this.reviewedAt >= REVIEW_MS) this.review();
    this.session.send(flow, peer, payload);
  }

  /** What must stop, stops before this returns. */
  followLinks(): void {
    const wanted = new Map(this.links.usable.slice(0, STREAM_PATH).map((link) => [link, this.overFor(link)]));
    for (const way of this.ways.values()) {
      const next = way.over && wanted.get(way.over.link);
      if (next && next.path === way.over.path && sameEndpoint(next.endpoint, way.over.endpoint)) {
        wanted.delete(next.link);
      } else if (way.over) this.remove(way);
    }
    for (const over of wanted.values()) {
      if (!over) continue;
      const id = this.idFor(over.link);
      const remote = {
        ...over.endpoint,
        address: over.link.translate(over.endpoint.address, familyOf(over.path.address))!,
      };
      this.add(id, over.path.openFrames(remote, this.receiverFor(id)), over);
    }
    this.updatePlan();
    this.session.flush();
  }

  close(): void {
    this.closed = true;
    this.dialling?.abort(CANCELLED);
    for (const { path } of this.ways.values()) if (path.confirmed) path.sendControl({ type: 'end' });
    this.session.flush();
    for (const way of this.ways.values()) this.remove(way);
    this.session.close();
  }

  private get now(): number {
    return this.context.stack.now();
  }

  private overFor(link: Uplink): Way['over'] {
    const { converter, offer } = this;
    const known = [...this.ways.values()].find(({ over, path }) => over?.link === link && path.confirmed)?.over;
    const probed = converter.reachabilityOn(link.name)?.approach?.endpoint;
    const usual = [known?.endpoint, probed, ...converter.endpoints].filter((one) => one && converter.mayDial(one));
    // Tunnels in clear would get round an extension that the settings require.
    const strict = Object.values(this.context.settings().extensions).includes('required');
    const paths = converter.tunnelPaths(link).filter(({ encryption }) => encryption || !strict);
    for (const endpoint of usual.length > 0 && offer.node.length > 0 ? offer.node : usual) {
      const path = link.pathTo(endpoint!.address, paths);
      if (path) return { link, path, endpoint: endpoint! };
    }
    return undefined;
  }

  /** A link keeps its number while it can, so that its bytes stay under its name. */
  private idFor(link: Uplink): number {
    if (!this.ids.has(link) && this.ids.size < STREAM_PATH) this.ids.set(link, this.ids.size);
    const spare = this.ids.has(link) ? undefined : [...this.ids].find(([, id]) => !this.ways.has(id))!;
    if (spare) this.ids.set(link, spare[1]).delete(spare[0]);
    return this.ids.get(link)!;
  }

  private add(id: number, tunnel: OpenFrameTunnel, over?: Way['over']): Way {
    const way = { id, tunnel, over, denied: false, doubted: false, ...this.freshPath(id, tunnel) };
    this.ways.set(id, way);
    this.reviewedAt = -Infinity;
    return way;
  }

  private freshPath(id: number, tunnel: OpenFrameTunnel): Omit<Way, 'id' | 'tunnel' | 'denied' | 'doubted'> {
    const path = this.session.addPath(id, tunnel);
    return { path, generation: ++this.generations & 0xffff, attempts: 0, attachAt: -Infinity, attachedAt: 0 };
  }

  private remove(way: Way): void {
    this.ways.delete(way.id);
    this.session.removePath(way.path);
    way.tunnel.close();
  }

  private review(): void {
    const now = (this.reviewedAt = this.now);
    this.updatePlan();
    for (const way of this.ways.values()) {
      const { path, over } = way;
      if (!path.confirmed && now >= way.attachAt) this.attach(way);
      if (path.confirmed && now - path.meter.sentAt > STANDBY_PING_MS && path.meter.inFlight === 0) path.ping(now);
      // Probes by TCP judge the link, for all of its traffic.
      const silent = path.isSilent(now);
      if (over && silent && !way.doubted)
        this.converter.reachabilityOn(over.link.name)?.doubt(now - path.meter.silenceMs(now));
      way.doubted = silent;
    }
    this.reviewStream(now);
  }

  private updatePlan(): void {
    const { now, session } = this;
    const { mode } = this.context.settings();
    const paths = this.links.usable.flatMap((link): Plan['paths'] => {
      const way = this.ways.get(this.ids.get(link) ?? -1);
      if (!way || way.denied) return [];
      const role: Role = link.role === 'active' ? 'active' : 'backup';
      return [{ id: way.id, role: link.healthy && !way.path.isSilent(now) ? role : 'suspect' }];
    });
    const former = session.plan;
    const same = ({ id, role }: Plan['paths'][number], at: number): boolean =>
      id === paths[at]!.id && role === paths[at]!.role;
    if (mode === former.mode && paths.length === former.paths.length && former.paths.every(same)) return;
    session.setPlan({ serial: (former.serial + 1) & 0xff, mode, paths });
    for (const { path } of this.ways.values()) if (path.confirmed) path.ping(now);
  }

  private attach(way: Way): void {
    const { now, id: session } = this;
    const { path, over, generation } = way;
    const roundTripMs = (over && this.converter.reachabilityOn(over.link.name)?.answerTimeoutMs) ?? ATTACH_RETRY.mostMs;
    way.attachedAt = now;
    way.attachAt = now + Math.min(ATTACH_RETRY.mostMs, roundTripMs * 2 ** Math.max(0, way.attempts++ - 2));
    const extensions = new Map([[DATAGRAMS_TYPE, session]]);
    // An encrypted tunnel and the stream have said who we are already.
    const inClear = over && !over.path.encryption;
    const request = inClear ? this.converter.client.prepare({ extensions }, '').bytes : new Uint8Array();
    const firstSequence = (this.newestSequence + SEQUENCE_GAP) >>> 0;
    const { plan } = this.session;
    path.sendControl({ type: 'attach', path: way.id, generation, session, firstSequence, plan, request });
  }

  private reviewStream(now: number): void {
    const stream = this.ways.get(STREAM_PATH);
    const tunnels = [...this.ways.values()].filter(({ over, denied }) => over && !denied);
    if (tunnels.some((way) => works(way, now))) {
      this.lackingSince = undefined;
      this.dialling?.abort(CANCELLED);
      if (stream && tunnels.some(({ path }) => path.confirmed && !path.isSilent(now))) this.remove(stream);
      return;
    }
    this.lackingSince ??= now;
    const overdue = tunnels.length === 0 || now - this.lackingSince >= STREAM_AFTER_MS;
    if (overdue && !stream && !this.dialling && this.open) void this.openStream();
  }

  private async openStream(): Promise<void> {
    const { signal } = (this.dialling = new AbortController());
    const node = Object.fromEntries(this.offer.node.map((endpoint) => [familyOf(endpoint.address), endpoint]));
    try {
      const { stream } = await dialConverter(this.context, this.converter, {
        destination: DATAGRAM_STREAM,
        signal,
        node,
      });
      if (signal.aborted) return stream.abort();
      const tunnel = new StreamTunnel(stream);
      const way = this.add(STREAM_PATH, tunnel);
      this.attach(way);
      this.session.confirmPath(way.path, true);
      tunnel.start(this.receiverFor(STREAM_PATH), () => this.ways.get(STREAM_PATH) === way && this.remove(way));
    } catch {
      if (!signal.aborted && this.converter.available) this.pause();
    } finally {
      this.dialling = undefined;
    }
  }

  /** A probe shows meanwhile whether the converter still offers datagrams, and from which node. */
  private pause(): void {
    if (this.now < this.pausedUntil) return;
    this.pausedUntil = this.now + PAUSE_MS;
    this.onChange();
    this.converter.reachabilities.find(({ viable }) => viable)?.check();
  }

  private receiverFor(id: number): FrameReceiver {
    return {
      handleFrame: (tunnel, bytes, start, end) => {
        const way = this.ways.get(id);
        if (way?.tunnel === tunnel) this.receive(way, bytes, start, end);
      },
      handleBatchEnd: () => this.session.flush(),
    };
  }

  private receive(way: Way, bytes: Buffer, start: number, end: number): void {
    const frame = decodeFrame(bytes, start, end);
    if (!frame) this.counters.datagramFramesMalformed++;
    else if (frame.type === 'attached') this.onAttached(way);
    else if (frame.type === 'detached') this.onDetached(way, frame.reason);
    else if (frame.type === 'failure') {
      if (frame.failure === 'busy') this.pause();
      this.flows.get(frame.flow)?.fail(frame.peer, frame.failure);
    } else {
      if (frame.type === 'data' && ((frame.sequence - this.newestSequence) | 0) > 0)
        this.newestSequence = frame.sequence;
      this.session.receive(way.path, frame);
    }
  }

  private onAttached(way: Way): void {
    const { path, attempts } = way;
    if (path.confirmed) return;
    if (attempts === 1) path.meter.onRtt(this.now, this.now - way.attachedAt);
    way.denied = false;
    this.session.confirmPath(path, attempts > 1 || way.generation > this.ways.size);
    this.updatePlan();
    path.ping(this.now);
  }

  private onDetached(way: Way, reason: Detachment): void {
    if (reason === 'busy') this.pause();
    if (!way.over) {
      if (reason !== 'unknown') this.pause();
      return this.remove(way);
    }
    if (way.path.confirmed) Object.assign(way, this.freshPath(way.id, way.tunnel));
    if (reason !== 'unknown') {
      way.denied = true;
      way.attachAt = this.now + PAUSE_MS;
    } else if (!way.denied && this.now >= way.attachedAt + ATTACH_RETRY.leastMs) way.attachAt = this.now;
    this.review();
  }
}

function works({ path }: Way, now: number): boolean {
  return path.confirmed && !path.isDead(now);
}
