// Who may send datagrams through the converter, and by which tunnels. Like the relay for TCP, it does no I/O itself.
import { DATAGRAMS_TYPE, encodeOffer } from '../../convert/datagram-offer.ts';
import { decodeMessage } from '../../convert/message.ts';
import { PREFERENCES_TYPE } from '../../convert/preferences.ts';
import { DATAGRAM_STREAM } from '../../convert/services.ts';
import type { DatagramPath } from '../../datagram/path.ts';
import { STREAM_ID_LENGTH, StreamTunnel } from '../../datagram/stream-tunnel.ts';
import { type AttachFrame, decodeFrame, type Detachment, encodeControl, type Frame } from '../../datagram/wire.ts';
import { type Endpoint, sameEndpoint } from '../../packet/address.ts';
import type { ClientFrameReceiver, ClientTunnel, FrameTunnel } from '../../packet/frame.ts';
import { Alarm } from '../../session/environment.ts';
import { TokenBucket } from '../../stack/token-bucket.ts';
import { type Access, clientAt } from '../access.ts';
import type { Request } from '../admission.ts';
import { type Client, type Dialer, localService } from '../dialer.ts';
import type { Lease, Quotas } from '../quotas.ts';
import type { Negotiated } from '../negotiator.ts';
import { ClientSession } from './client-session.ts';
import { zeroNatCounters } from './counters.ts';
import { Nat, type NatOptions, type NatPolicy } from './nat.ts';

const SWEEP_MS = 5_000;
/** An address that may be spoofed gets this many datagrams through, as a SYN would, and this long to prove itself. */
const UNPROVEN = { datagrams: 32, ms: 4_000 };
/** Such addresses' mappings last ten seconds at most, so that at this rate they never hold an eighth of the table. */
const UNPROVEN_SHARE_PER_SECOND = 1 / 80;
/** Laptops behind one listed address are one client. */
const MAX_SESSIONS_PER_CLIENT = 256;
/** A session outlasts its mappings, so that its agent always gives it up first. */
const SESSION_SLACK_MS = 330_000;
/** A drain waits for calls, but not for sockets that have fallen quiet. */
const DRAINING_IDLE_MS = 10_000;

export interface DatagramPolicy extends NatPolicy {
  readonly access: Access;
  /** The converter requires an extension of MPTCP, which tunnels in clear would get round. */
  readonly refusesClear?: boolean;
}

export interface DatagramRelayOptions extends Omit<NatOptions, 'counters'> {
  readonly quotas: Quotas;
  policy(): DatagramPolicy;
  randomBytes(count: number): Uint8Array;
  /** Told again and again of each address that a call is being sent to. */
  onCall?(address: string): void;
  /** Behind a balancer, this node's own addresses. */
  readonly node?: readonly Endpoint[];
}

/** A tunnel or a stream, as a way in. */
interface Entrance {
  readonly tunnel: FrameTunnel;
  readonly source: Endpoint;
  readonly proven: boolean;
  /** The client that an encrypted tunnel has authenticated by itself. */
  readonly client: Client | undefined;
}

interface Member {
  readonly key: string;
  readonly client: ClientSession;
  readonly lease: Lease;
  readonly attachments: Map<number, Attachment>;
  /** One of its tunnels has shown that its address is not spoofed. */
  proven: boolean;
}

interface Attachment {
  readonly member: Member;
  readonly entrance: Entrance;
  readonly path: DatagramPath;
  readonly generation: number;
  readonly since: number;
  unproven: number;
}

export class DatagramRelay implements ClientFrameReceiver {
  readonly counters = zeroNatCounters();
  private readonly nat: Nat;
  private readonly members = new Map<string, Member>();
  private readonly attachments = new Map<FrameTunnel, Attachment>();
  private readonly touched = new Set<{ flush(): void }>();
  private readonly sessionsByClient = new Map<string, number>();
  private readonly unprovenMappings = new TokenBucket();
  private readonly sweeper: Alarm;
  private onDrained: (() => void) | undefined;

  constructor(private readonly options: DatagramRelayOptions) {
    this.nat = new Nat({ ...options, counters: this.counters });
    this.sweeper = new Alarm(options.clock);
  }

  usage(): { sessions: number; paths: number; mappings: number } {
    return { sessions: this.members.size, paths: this.attachments.size, mappings: this.nat.size };
  }

  /** Tells Plait's agents, when they probe, that datagrams are carried. */
  negotiate({ message }: Request): Negotiated | undefined {
    if (message.connect || !message.extensions?.has(PREFERENCES_TYPE) || !this.enabled) return undefined;
    return { reply: [DATAGRAMS_TYPE, encodeOffer({ node: this.options.node ?? [] })] };
  }

  /** Serves the stream that carries frames where UDP is blocked. */
  intercept(destination: Endpoint): Dialer | undefined {
    if (!sameEndpoint(destination, DATAGRAM_STREAM) || !this.enabled) return undefined;
    return localService((stream, onDone) => {
      const tunnel = StreamTunnel.atConverter(stream, this.options.randomBytes(STREAM_ID_LENGTH));
      // Its request's cookie may have been overheard, so the attachment needs one that is made for the stream's id.
      const entrance = { tunnel, source: stream.remote, proven: true, client: undefined };
      const handleFrame = (_: unknown, bytes: Buffer, start: number, end: number): void =>
        this.receive(tunnel, decodeFrame(bytes, start, end), () => entrance);
      tunnel.start({ handleFrame, handleBatchEnd: () => this.handleBatchEnd() }, () => {
        this.handleClose(tunnel);
        onDone();
      });
    });
  }

  handleFrame(tunnel: ClientTunnel, bytes: Buffer, start: number, end: number): void {
    const frame = decodeFrame(bytes, start, end);
    this.receive(tunnel, frame, entranceOf);
    if (frame?.type === 'attach' && this.attachments.has(tunnel)) tunnel.vouch();
  }

  handleBatchEnd(): void {
    for (const one of this.touched) one.flush();
    this.touched.clear();
  }

  handleClose(tunnel: FrameTunnel): void {
    const attachment = this.attachments.get(tunnel);
    if (attachment) this.detach(attachment);
  }

  revoke(device: string): void {
    for (const member of this.members.values()) if (member.client.client.device === device) this.end(member, 'denied');
  }

  /** Makes no more mappings, and calls back once those in use have fallen quiet. */
  drain(onDrained: () => void): void {
    this.onDrained = onDrained;
    this.sweep();
  }

  /** Agents are told, so that they turn to another converter at once. */
  close(): void {
    for (const member of this.members.values()) this.end(member, 'busy');
    this.sweeper.clear();
  }

  /** Drops what has expired, or what the policy no longer allows. It runs by itself while there are sessions. */
  sweep(): void {
    const now = this.options.clock.now();
    const { udp, access } = this.options.policy();
    const idleMs = this.onDrained ? DRAINING_IDLE_MS : udp.idleSeconds * 1000;
    for (const attachment of this.attachments.values()) {
      const { member, entrance, since } = attachment;
      const listed = member.client.client.device ?? access.lists(entrance.source.address);
      if (!listed && member.attachments.size === 1) this.end(member, 'denied');
      else if (!listed) this.detach(attachment, 'denied');
      else if (!entrance.proven && now - since > UNPROVEN.ms) this.detach(attachment);
    }
    for (const member of this.members.values()) {
      const { client, attachments } = member;
      client.expire(now - idleMs);
      const silentMs = now - client.heardAt;
      const abandoned = attachments.size === 0 && (!member.proven || client.mappings === 0);
      if (!udp.enabled) this.end(member, 'denied');
      else if (this.onDrained && client.mappings === 0) this.end(member, 'busy');
      else if (abandoned || silentMs > Math.max(idleMs, SESSION_SLACK_MS)) this.end(member);
    }
    if (this.members.size > 0) this.sweeper.set(SWEEP_MS, () => this.sweep());
    else this.onDrained?.();
  }

  private get enabled(): boolean {
    return this.options.policy().udp.enabled;
  }

  private receive<Tunnel extends FrameTunnel>(
    tunnel: Tunnel,
    frame: Frame | undefined,
    entrance: (tunnel: Tunnel) => Entrance,
  ): void {
    if (!frame) {
      this.counters.datagramFramesMalformed++;
      return;
    }
    if (frame.type === 'attach') return this.attach(entrance(tunnel), frame);
    const attachment = this.attachments.get(tunnel);
    if (attachment) this.serve(attachment, frame);
    else if (frame.type === 'data' || frame.type === 'ping') this.refuse(tunnel, 'unknown');
  }

  private serve(attachment: Attachment, frame: Frame): void {
    const { member, entrance, path } = attachment;
    const { client } = member;
    if (!entrance.proven) {
      if (frame.type === 'data' && !this.allowsUnproven(attachment, frame.flow)) {
        this.counters.datagramsUnproven++;
        // It did arrive, so it must not count against the link.
        return path.onNumbered(this.options.clock.now(), frame.number, 'sparse');
      }
    } else if (!member.proven) {
      member.proven = true;
      member.lease.settle();
    }
    client.heardAt = this.options.clock.now();
    client.source = entrance.source;
    this.touched.add(client.session);
    if (frame.type === 'data') client.prepare(frame);
    else if (frame.type === 'close') client.endFlow(frame.flow);
    else if (frame.type === 'end') return this.end(member);
    else if ('plan' in frame) client.session.adopt(frame.plan);
    client.session.receive(path, frame);
  }

  private allowsUnproven(attachment: Attachment, flow: number): boolean {
    const { client, proven } = attachment.member;
    if (attachment.unproven++ >= UNPROVEN.datagrams) return false;
    if (proven || client.client.device !== undefined || client.has(flow)) return true;
    const perSecond = Math.ceil(this.options.policy().udp.mappings * UNPROVEN_SHARE_PER_SECOND);
    return this.unprovenMappings.take(this.options.clock.now(), perSecond);
  }

  private attach(entrance: Entrance, frame: AttachFrame): void {
    const { tunnel } = entrance;
    const key = Buffer.from(frame.session).toString('hex');
    const former = this.attachments.get(tunnel);
    if (former?.member.key === key && former.path.id === frame.path && former.generation === frame.generation) {
      former.path.sendControl({ type: 'attached' });
      return void this.touched.add(tunnel);
    }
    const member = this.admit(entrance, frame, key);
    if (typeof member === 'string') {
      this.counters.datagramPathsRefused++;
      return this.refuse(tunnel, member);
    }
    for (const replaced of new Set([former, member.attachments.get(frame.path)])) if (replaced) this.detach(replaced);
    const { session } = member.client;
    const now = this.options.clock.now();
    const path = session.addPath(frame.path, tunnel);
    const attachment = { member, entrance, path, generation: frame.generation, since: now, unproven: 0 };
    this.attachments.set(tunnel, attachment);
    member.attachments.set(path.id, attachment);
    session.adopt(frame.plan);
    path.sendControl({ type: 'attached' });
    session.confirmPath(path, false);
    path.ping(now);
    this.touched.add(session);
  }

  /** Each link must be authorised by itself, and a device's session is open to that device alone. */
  private admit(entrance: Entrance, frame: AttachFrame, key: string): Member | Detachment {
    const { quotas, clock } = this.options;
    const client = this.enabled ? (entrance.client ?? this.authorize(entrance, frame)) : 'denied';
    if (typeof client === 'string') return client;
    if (!quotas.allowsRequest(client)) return 'busy';
    const known = this.members.get(key);
    if (known) return known.client.client.device === client.device ? known : 'denied';

    const sessions = this.sessionsByClient.get(client.key) ?? 0;
    if (this.onDrained || sessions >= MAX_SESSIONS_PER_CLIENT) return 'busy';
    const lease = quotas.acquire(client, entrance.proven || client.device !== undefined);
    if (typeof lease === 'string') return 'busy';
    const { nat, counters } = this;
    const admits = (): boolean => !this.onDrained && quotas.allowsRequest(client);
    const options = { clock, counters, nat, client, firstSequence: frame.firstSequence, admits };
    const session = new ClientSession(options, entrance.source);
    session.session.setPlan(frame.plan);
    const member = { key, client: session, lease, attachments: new Map<number, Attachment>(), proven: false };
    session.session.onCall = () =>
      member.attachments.forEach((one) => this.options.onCall?.(one.entrance.source.address));
    this.members.set(key, member);
    this.sessionsByClient.set(client.key, sessions + 1);
    counters.datagramSessions++;
    if (!this.sweeper.isSet) this.sweeper.set(SWEEP_MS, () => this.sweep());
    return member;
  }

  private authorize({ tunnel, source, proven }: Entrance, { request, session }: AttachFrame): Client | Detachment {
    const { access, refusesClear } = this.options.policy();
    const decoded = decodeMessage(request);
    if ((refusesClear && !(tunnel instanceof StreamTunnel)) || decoded.kind !== 'message') return 'denied';
    const { message } = decoded;
    // A device's cookie vouches for the request, and so for this one session in this one tunnel.
    const binding = Buffer.concat([session, tunnel.id]);
    const named = message.extensions?.get(DATAGRAMS_TYPE)?.subarray(0, binding.length);
    if (!named || !binding.equals(named)) return 'unknown';
    const client = access.authorize(message, source);
    if (!('code' in client)) {
      client.spendCookie?.();
      return client;
    }
    // The tunnel's own proof shows all that an address cookie would.
    if (!message.cookie && access.lists(source.address)) {
      return proven ? clientAt(source.address) : 'unknown';
    }
    return 'denied';
  }

  /** The answer is smaller than any frame that draws it. */
  private refuse(tunnel: FrameTunnel, reason: Detachment): void {
    tunnel.send(encodeControl({ type: 'detached', reason }));
    this.touched.add(tunnel);
  }

  private detach({ member, entrance: { tunnel }, path }: Attachment, reason?: Detachment): void {
    this.attachments.delete(tunnel);
    member.attachments.delete(path.id);
    member.client.session.removePath(path);
    if (reason) path.sendControl({ type: 'detached', reason });
    tunnel.flush();
  }

  private end(member: Member, reason?: Detachment): void {
    for (const attachment of member.attachments.values()) this.detach(attachment, reason);
    this.members.delete(member.key);
    const { key } = member.client.client;
    const left = this.sessionsByClient.get(key)! - 1;
    if (left > 0) this.sessionsByClient.set(key, left);
    else this.sessionsByClient.delete(key);
    member.client.close();
    member.lease.release();
  }
}

function entranceOf(tunnel: ClientTunnel): Entrance {
  const { device } = tunnel;
  return {
    tunnel,
    client: device === undefined ? undefined : { key: `device ${device}`, device },
    get source() {
      return tunnel.source;
    },
    get proven() {
      return tunnel.proven;
    },
  };
}
