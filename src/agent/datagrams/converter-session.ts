// The agent's end of a datagram session with one converter. It keeps a path attached on each link, tells the converter
// how to use them, and turns to an MPTCP stream when no tunnel works. While no datagram passes it sends nothing.
import { DATAGRAMS_TYPE, type DatagramOffer } from '../../convert/datagram-offer.ts';
import { DATAGRAM_STREAM } from '../../convert/services.ts';
import type { DatagramPath } from '../../datagram/path.ts';
import { isWeak } from '../../datagram/scheduler.ts';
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

export interface SessionEvents {
  /** Flows should think again about coming here. */
  onChange(): void;
  /** Told again and again while datagrams do badly on the link. */
  onWeak(link: Uplink): void;
}

export interface FlowEvents {
  readonly deliver: Deliver;
  fail(peer: Endpoint, failure: Failure): void;
}

/** One link's tunnel, or the stream. */
interface Attachment {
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
  private readonly attachments = new Map<number, Attachment>();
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
    private readonly events: SessionEvents,
  ) {
    context.fillRandom(this.id);
    this.session = new DatagramSession(context.stack, counters);
    this.session.onTick = () => this.review();
    this.session.onCall = () => this.noteCall();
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
    if (this.open || [...this.attachments.values()].some(({ path }) => path.works(now))) return true;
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
    for (const attachment of this.attachments.values()) {
      const next = attachment.over && wanted.get(attachment.over.link);
      if (next && next.path === attachment.over.path && sameEndpoint(next.endpoint, attachment.over.endpoint)) {
        wanted.delete(next.link);
      } else if (attachment.over) this.remove(attachment);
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
    for (const { path } of this.attachments.values()) if (path.confirmed) path.sendControl({ type: 'end' });
    this.session.flush();
    for (const attachment of this.attachments.values()) this.remove(attachment);
    this.session.close();
  }

  private get now(): number {
    return this.context.stack.now();
  }

  /** TCP to the converter shares the links with the call. */
  private noteCall(): void {
    for (const { address } of [...this.converter.endpoints, ...this.offer.node]) {
      for (const link of this.links.usable) this.context.stack.noteCall(link.dialled(address) ?? address);
    }
  }

  private overFor(link: Uplink): Attachment['over'] {
    const { converter, offer } = this;
    const known = [...this.attachments.values()].find(({ over, path }) => over?.link === link && path.confirmed)?.over;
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
    const spare = this.ids.has(link) ? undefined : [...this.ids].find(([, id]) => !this.attachments.has(id))!;
    if (spare) this.ids.set(link, spare[1]).delete(spare[0]);
    return this.ids.get(link)!;
  }

  private add(id: number, tunnel: OpenFrameTunnel, over?: Attachment['over']): Attachment {
    const attachment = { id, tunnel, over, denied: false, doubted: false, ...this.freshPath(id, tunnel) };
    this.attachments.set(id, attachment);
    this.reviewedAt = -Infinity;
    return attachment;
  }

  private freshPath(id: number, tunnel: OpenFrameTunnel): Omit<Attachment, 'id' | 'tunnel' | 'denied' | 'doubted'> {
    const path = this.session.addPath(id, tunnel);
    return { path, generation: ++this.generations & 0xffff, attempts: 0, attachAt: -Infinity, attachedAt: 0 };
  }

  private remove(attachment: Attachment): void {
    this.attachments.delete(attachment.id);
    this.session.removePath(attachment.path);
    attachment.tunnel.close();
  }

  private review(): void {
    const now = (this.reviewedAt = this.now);
    this.updatePlan();
    for (const attachment of this.attachments.values()) {
      const { path, over } = attachment;
      if (!path.confirmed && now >= attachment.attachAt) this.attach(attachment);
      if (path.confirmed && now - path.meter.sentAt > STANDBY_PING_MS && path.meter.inFlight === 0) path.ping(now);
      // Probes by TCP judge the link, for all of its traffic.
      const silent = path.isSilent(now);
      if (over && silent && !attachment.doubted)
        this.converter.reachabilityOn(over.link.name)?.doubt(now - path.meter.silenceMs(now));
      attachment.doubted = silent;
      if (over && !silent && isWeak(path, now)) this.events.onWeak(over.link);
    }
    this.reviewStream(now);
  }

  private updatePlan(): void {
    const { now, session } = this;
    const { mode } = this.context.settings();
    const sparesBackups = this.attachments.has(STREAM_PATH) && this.activeLinksLackUdp(now);
    const paths = this.links.usable.flatMap((link): Plan['paths'] => {
      const attachment = this.attachmentOn(link);
      if (!attachment || attachment.denied || (sparesBackups && link.role !== 'active')) return [];
      const role: Role = link.role === 'active' ? 'active' : 'backup';
      return [{ id: attachment.id, role: link.healthy && !attachment.path.isSilent(now) ? role : 'suspect' }];
    });
    const former = session.plan;
    const same = ({ id, role }: Plan['paths'][number], at: number): boolean =>
      id === paths[at]!.id && role === paths[at]!.role;
    if (mode === former.mode && paths.length === former.paths.length && former.paths.every(same)) return;
    session.setPlan({ serial: (former.serial + 1) & 0xff, mode, paths });
    for (const { path } of this.attachments.values()) if (path.confirmed) path.ping(now);
  }

  private attachmentOn(link: Uplink): Attachment | undefined {
    return this.attachments.get(this.ids.get(link) ?? -1);
  }

  /** The active links carry TCP but no tunnel. The stream then saves a backup's data. */
  private activeLinksLackUdp(now: number): boolean {
    const active = this.links.usable.filter(({ role, healthy }) => role === 'active' && healthy);
    const lacksUdp = (link: Uplink): boolean => {
      const attachment = this.attachmentOn(link);
      const reachability = this.converter.reachabilityOn(link.name);
      if (!reachability?.viable) return false;
      if (!attachment || attachment.denied) return true;
      const { meter } = attachment.path;
      return !attachment.path.works(now) && reachability.heardAt > now - meter.silenceMs(now) + meter.timeoutMs;
    };
    return active.length > 0 && active.every(lacksUdp);
  }

  private attach(attachment: Attachment): void {
    const { now, id: session } = this;
    const { path, over, generation, tunnel } = attachment;
    const roundTripMs = (over && this.converter.reachabilityOn(over.link.name)?.answerTimeoutMs) ?? ATTACH_RETRY.mostMs;
    attachment.attachedAt = now;
    attachment.attachAt =
      now + Math.min(ATTACH_RETRY.mostMs, roundTripMs * 2 ** Math.max(0, attachment.attempts++ - 2));
    const extensions = new Map([[DATAGRAMS_TYPE, Buffer.concat([session, tunnel.id])]]);
    // An encrypted tunnel has said who we are already.
    const request = over?.path.encryption ? new Uint8Array() : this.converter.client.prepare({ extensions }, '').bytes;
    const firstSequence = (this.newestSequence + SEQUENCE_GAP) >>> 0;
    const { plan } = this.session;
    path.sendControl({ type: 'attach', path: attachment.id, generation, session, firstSequence, plan, request });
  }

  private reviewStream(now: number): void {
    const stream = this.attachments.get(STREAM_PATH);
    const sparesBackups = this.activeLinksLackUdp(now);
    const tunnels = [...this.attachments.values()].filter(
      ({ over, denied }) => over && !denied && (!sparesBackups || over.link.role === 'active'),
    );
    if (tunnels.some(({ path }) => path.works(now))) {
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
      const tunnel = await StreamTunnel.atAgent(stream, signal);
      const attachment = this.add(STREAM_PATH, tunnel);
      this.updatePlan();
      this.attach(attachment);
      this.session.confirmPath(attachment.path, true);
      tunnel.start(
        this.receiverFor(STREAM_PATH),
        () => this.attachments.get(STREAM_PATH) === attachment && this.remove(attachment),
      );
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
    this.events.onChange();
    this.converter.reachabilities.find(({ viable }) => viable)?.check();
  }

  private receiverFor(id: number): FrameReceiver {
    return {
      handleFrame: (tunnel, bytes, start, end) => {
        const attachment = this.attachments.get(id);
        if (attachment?.tunnel === tunnel) this.receive(attachment, bytes, start, end);
      },
      handleBatchEnd: () => this.session.flush(),
    };
  }

  private receive(attachment: Attachment, bytes: Buffer, start: number, end: number): void {
    const frame = decodeFrame(bytes, start, end);
    if (!frame) this.counters.datagramFramesMalformed++;
    else if (frame.type === 'attached') this.onAttached(attachment);
    else if (frame.type === 'detached') this.onDetached(attachment, frame.reason);
    else if (frame.type === 'failure') {
      if (frame.failure === 'busy') this.pause();
      this.flows.get(frame.flow)?.fail(frame.peer, frame.failure);
    } else {
      if (frame.type === 'data' && ((frame.sequence - this.newestSequence) | 0) > 0)
        this.newestSequence = frame.sequence;
      this.session.receive(attachment.path, frame);
    }
  }

  private onAttached(attachment: Attachment): void {
    const { path, attempts } = attachment;
    if (path.confirmed) return;
    if (attempts === 1) path.meter.onRtt(this.now, this.now - attachment.attachedAt);
    attachment.denied = false;
    this.session.confirmPath(path, attempts > 1 || attachment.generation > this.attachments.size);
    this.updatePlan();
    path.ping(this.now);
  }

  private onDetached(attachment: Attachment, reason: Detachment): void {
    if (reason === 'busy') this.pause();
    if (!attachment.over) {
      if (reason !== 'unknown') this.pause();
      return this.remove(attachment);
    }
    if (attachment.path.confirmed) Object.assign(attachment, this.freshPath(attachment.id, attachment.tunnel));
    if (reason !== 'unknown') {
      attachment.denied = true;
      attachment.attachAt = this.now + PAUSE_MS;
    } else if (!attachment.denied && this.now >= attachment.attachedAt + ATTACH_RETRY.leastMs)
      attachment.attachAt = this.now;
    this.review();
  }
}
