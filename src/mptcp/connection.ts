import { DEFAULT_ALGORITHM } from '../congestion/algorithms.ts';
import type { CongestionGroup } from '../congestion/controller.ts';
import type { Endpoint } from '../packet/address.ts';
import { copyOf, NO_BYTES } from '../packet/bytes.ts';
import { encodeInfiniteMapping } from '../packet/dss.ts';
import type { IcmpError } from '../packet/icmp.ts';
import { type Capable, type JoinSyn, type MptcpOption, ResetReason } from '../packet/mptcp-option.ts';
import { FIN, type Segment, SYN } from '../packet/segment.ts';
import type { KeyChain } from '../tcp/ao/keys.ts';
import { Protection } from '../tcp/ao/protection.ts';
import type { Tuple } from '../tcp/environment.ts';
import type { Link, Path } from '../tcp/link.ts';
import { MemoryAccount, type MemoryHolder, type PagePool, type PeerClass } from '../tcp/memory.ts';
import type { TimeWaitRecord } from '../tcp/status.ts';
import type { Timer } from '../tcp/timer.ts';
import type { Screening } from '../tcp/verdicts.ts';
import type { Environment } from './environment.ts';
import { Events, StreamEvent } from './events.ts';
import type { ExtensionName, ExtensionTerms } from './extensions/terms.ts';
import { Fallback, type FallbackCause } from './fallback.ts';
import type { Fault } from './fault.ts';
import { FirstSyn } from './handshake/first-syn.ts';
import { MpCapable, type RecoveredHandshake } from './handshake/mp-capable.ts';
import { OptionDropDetector } from './handshake/option-drop-detector.ts';
import { garbageOctetOf, KeepAliveOctet, KeepAliveRelay } from './keep-alive-relay.ts';
import {
  closeSubflows,
  failureOf,
  SHORT_ORPHAN_TIMEOUT_MS,
  Lifetime,
  outlivesFirst,
  peerHasForgotten,
} from './lifetime.ts';
import { type ConnectionOptions, type ConnectOptions, tcpSettingsOf } from './options.ts';
import { Joiner } from './paths/joiner.ts';
import type { Route } from './paths/path-manager.ts';
import { PeerCrashDetector } from './paths/peer-crash-detector.ts';
import { QuietProbe } from './paths/quiet-probe.ts';
import { DataReceiver, ReceiveEvent } from './receive/data-receiver.ts';
import { DataSender } from './send/data-sender.ts';
import { EarliestArrivalScheduler } from './send/earliest-arrival.ts';
import { redundantScheduler } from './send/redundant.ts';
import type { Scheduler } from './send/scheduler.ts';
import { eligible } from './send/sending-subflow.ts';
import { Signalling } from './signalling.ts';
import { CONNECTION_TRANSITIONS, type ConnectionInput, type ConnectionState } from './state.ts';
import type { Failure, Interference, Stream, SubflowStats } from './stream.ts';
import {
  MAX_SUBFLOWS,
  Subflow,
  type SubflowContext,
  SubflowEvent,
  type SubflowOrigin,
  type SubflowOwner,
} from './subflow.ts';

/** In a surge of new connections, a join would double the cost of each, and most would be over before it helped. */
const SURGE_JOIN_DELAY_MS = 250;
/** A connection that has received data this lately counts as busy. */
const BUSY_MS = 5000;
/** One join may overtake a laptop's request. Any more are told to try again. */
const MAX_UNAUTHORIZED_SUBFLOWS = 2;
/** In an MP_FAIL that blames no data. */
const NO_DSN = { high: 0, low: 0, wide: true };

/** The stack's tables and queue, as a connection uses them. */
export interface ConnectionHost extends Environment {
  readonly pool: PagePool;
  /** Every connection that holds anything, and those of them that can be joined, by their tokens. */
  readonly connections: Set<Connection>;
  readonly tokens: Map<number, Connection>;
  /** From now on the tuple's segments go to the subflow's owner. */
  attach(subflow: Subflow): void;
  detach(subflow: Subflow, timeWait: TimeWaitRecord | undefined): void;
  /** Has `Connection.service` called before the stack rests. */
  enqueue(connection: Connection): void;
  /** The peer at this address has forgotten a connection, and perhaps all of them. */
  suspectRestart(address: string): void;
}

/**
 * One connection, multipath or plain. It alone changes the state, runs the timer and passes values between its parts.
 *
 * It is entered for a packet, for a timer, by the application, or by `service`. The parts only report what they find:
 * a fault gets its `remedy` once the segment has been handled, and `settle`, which comes last, removes the subflows
 * that have ended. The application's handlers run only at the start of `service`.
 */
export class Connection implements SubflowOwner, MemoryHolder, Tuple {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly stream: Stream;
  readonly active: boolean;
  private state: ConnectionState = 'connecting';
  private endedBy: Failure | undefined;
  /** Replaced, never changed, so that it can be walked while subflows come and go. */
  private members: readonly Subflow[] = [];
  /** These two are missing only if the connection failed before it had a port. */
  private first!: Subflow;
  private fallback!: Fallback;
  private queued = false;
  private synRequested = false;
  private token: number | undefined;
  private infiniteMapping: Uint8Array | undefined;
  private peerSynOptions = NO_BYTES;
  private synAckOptions = NO_BYTES;
  private onHandshakeEnd: ((established: boolean) => void) | undefined;
  private readonly handshake: MpCapable;
  private readonly sender: DataSender;
  private readonly receiver: DataReceiver;
  private readonly signalling: Signalling;
  private readonly scheduler: Scheduler;
  private readonly congestion: CongestionGroup;
  private readonly context: SubflowContext;
  private readonly lifetime = new Lifetime();
  private readonly events = new Events();
  private readonly keepAlives = new KeepAliveRelay();
  private readonly timer: Timer;
  private dropDetector: OptionDropDetector | undefined;
  /** Only a connection that we dialled has these three. */
  private firstSyn: FirstSyn | undefined;
  private joiner: Joiner | undefined;
  private quietProbe: QuietProbe | undefined;
  private readonly crashDetector: PeerCrashDetector | undefined;

  /** `dial`, `acceptSyn` or `acceptCookie` must follow. The dialling end has a `path`. */
  constructor(
    private readonly env: ConnectionHost,
    readonly options: ConnectionOptions & Partial<ConnectOptions>,
    tuple: Tuple,
    path: Path | undefined,
    Handle: new (connection: Connection) => Stream,
  ) {
    ({ link: this.link, local: this.local, remote: this.remote } = tuple);
    this.active = path !== undefined;
    this.congestion = (options.congestion ?? DEFAULT_ALGORITHM)(env.random);
    this.scheduler = options.scheduler?.() ?? new EarliestArrivalScheduler(env.counters);
    const handshake = (this.handshake = new MpCapable(env, options, this.active));
    const memory = new MemoryAccount(env.pool, this, options.peerClass);
    const sender = (this.sender = new DataSender(env, memory, handshake, options.nagle === true));
    const receiver = (this.receiver = new DataReceiver(env, memory));
    const shortSequenceNumbers = options.shortSequenceNumbers === true;
    this.context = { env, settings: tcpSettingsOf(options), memory, shortSequenceNumbers, handshake, sender, receiver };
    this.signalling = new Signalling(env, options, handshake, this.local, path ?? this.local);
    if (!this.active && options.peerCrashTimeoutMs !== undefined) {
      this.crashDetector = new PeerCrashDetector(options.peerCrashTimeoutMs);
      this.quietProbe = new QuietProbe();
    }
    this.timer = env.timer(this);
    this.stream = new Handle(this);
    env.connections.add(this);
  }

  get subflows(): readonly Subflow[] {
    return this.members;
  }

  get aoKeys(): KeyChain | undefined {
    return this.first?.aoKeys;
  }

  private get running(): boolean {
    return this.state !== 'closing' && this.state !== 'closed';
  }

  private get joinable(): boolean {
    return this.handshake.multipath && this.state !== 'closed';
  }

  /** Both streams have arrived whole. */
  private get complete(): boolean {
    return this.sender.finAcked && this.receiver.finished;
  }

  /** Until then it neither opens further subflows nor announces addresses for them. */
  private get joinsFrom(): number {
    const { first } = this;
    return first.working && first.inSurge ? first.openedAt + SURGE_JOIN_DELAY_MS : 0;
  }

  /** How long the connection lives without progress. The listener waits as agreed; the dialler may give up sooner. */
  private get inactivityTimeout(): number {
    const own = this.context.settings.userTimeoutMs;
    const agreed = this.signalling.extensions?.inactivityMs ?? own;
    return this.active ? Math.min(agreed, own) : agreed;
  }

  // Opening

  dial(options: ConnectOptions): void {
    const { env } = this;
    this.addFirst({ path: options.path, ao: options.tcpAo?.() ? Protection.offer() : undefined });
    this.joiner = new Joiner(env, options, this);
    this.quietProbe = new QuietProbe();
    this.firstSyn = new FirstSyn(env, options, env.peer(this.link, this.remote.address));
    const { version } = this.firstSyn;
    if (version !== undefined) this.handshake.offer(version, options.extensions?.key);
    this.publishToken();
    if (options.synData) this.sender.writeAll(options.synData);
    this.requestSyn();
  }

  /** Holds the peer's SYN until `accept`. `data` is what is accepted of its payload; `answer` goes in the SYN+ACK. */
  acceptSyn(syn: Segment, data = NO_BYTES, answer = NO_BYTES): void {
    this.state = 'held';
    this.peerSynOptions = copyOf(syn.bytes, syn.optionsStart, syn.start);
    this.synAckOptions = answer;
    this.addFirst({ ao: this.options.tcpAo?.() ? Protection.answer(syn) : undefined });
    this.receiver.acceptSynData(data);
    this.first.acceptSyn(syn, data.length);
    this.handshake.onSyn(syn);
    this.startStreams(0);
    this.settle();
  }

  /** Takes an acknowledgment that has proved its SYN cookie. */
  acceptCookie(ack: Segment, { iss, irs, agreed, multipath }: RecoveredHandshake): void {
    this.addFirst({ iss });
    this.first.acceptCookie(irs, agreed, ack);
    if (multipath) this.handshake.resume(multipath);
    this.receiver.advertise();
    this.startStreams(0);
    this.handleSegment(this.first, ack);
  }

  /** Calls back once, when the handshake has ended one way or the other. */
  afterHandshake(call: (established: boolean) => void): void {
    this.onHandshakeEnd = call;
  }

  /** Whether a join with this token is meant for this connection, and can be answered now or soon. */
  recognises(joinToken: Uint8Array): boolean {
    const { handshake } = this;
    if (!this.joinable || this.state === 'held' || (this.active && !handshake.remoteKey)) return false;
    return handshake.isOwnToken(joinToken);
  }

  /** If the connection has this token but has fallen back, the option that says so in the join's reset. */
  fallbackNotice(joinToken: Uint8Array): Uint8Array | undefined {
    return this.handshake.isOwnToken(joinToken) ? this.infiniteMapping : undefined;
  }

  /** Returns false if there is no room. A join that overtakes the first subflow's third ACK waits for the key in it. */
  acceptJoin(tuple: Tuple, syn: Segment, request: JoinSyn, ao: Protection | undefined): boolean {
    const limit = this.context.memory.peerClass === 'unauthorized' ? MAX_UNAUTHORIZED_SUBFLOWS : MAX_SUBFLOWS;
    if (this.members.length >= limit) {
      // Anyone who has seen the token can start a join, so the oldest unfinished one gives way first.
      const unproven = this.members.find(({ joining, path }) => joining && !path);
      if (unproven) this.env.counters.joinsProhibited++;
      (unproven ?? this.members.find(({ liveness }) => liveness.stalled))?.reset(ResetReason.noResources);
      this.settle();
    }
    if (this.members.length >= limit || !this.joinable) return false;
    const subflow = this.addSubflow(tuple, { joining: request, ao });
    subflow.acceptSyn(syn);
    if (this.handshake.remoteKey) subflow.sendJoinSyn();
    else this.signalling.extensions?.onJoinWithoutKey();
    this.rearm();
    return true;
  }

  private addFirst(origin: SubflowOrigin): void {
    this.env.counters[this.active ? 'connectionsOpened' : 'connectionsAccepted']++;
    this.first = this.addSubflow(this, origin);
    this.fallback = new Fallback(this.first, this.receiver, this.handshake, this.options);
  }

  private addSubflow(tuple: Tuple, origin: SubflowOrigin): Subflow {
    const subflow = new Subflow(this, this.context, tuple, this.signalling.idOf(origin.path ?? tuple.local), origin);
    this.env.attach(subflow);
    this.members = this.members.concat(subflow);
    return subflow;
  }

  /** Numbers both streams by the keys that are known so far. `synBytes` of ours have arrived with the SYN. */
  private startStreams(synBytes: number): void {
    const { localKey, remoteKey } = this.handshake;
    this.publishToken();
    this.sender.start(synBytes, localKey?.idsn, this.first);
    if (remoteKey) this.receiver.numberFrom(remoteKey.idsn);
  }

  /** Keeps the stack's table of tokens in step with our key, and with whether we can be joined. */
  private publishToken(): void {
    const { tokens } = this.env;
    if (this.token !== undefined) tokens.delete(this.token);
    const findable = this.joinable || (this.infiniteMapping !== undefined && this.state !== 'closed');
    const token = findable ? this.handshake.localKey?.token : undefined;
    this.token = token !== undefined && !tokens.has(token) ? token : undefined;
    if (this.token !== undefined) tokens.set(this.token, this);
  }

  /** The SYN or SYN+ACK leaves at the next `service`, together with whatever the application writes meanwhile. */
  private requestSyn(): void {
    this.synRequested = true;
    this.wake();
  }

  private sendSyn(subflow: Subflow): void {
    const { firstSyn, handshake } = this;
    if (subflow.isJoin) return subflow.sendJoinSyn();
    const data = firstSyn?.prepare(subflow.synAttempts, handshake.multipath);
    if (firstSyn?.withoutMptcp) this.leaveMptcp();
    const capable = handshake.multipath ? handshake.synOption() : NO_BYTES;
    subflow.sendSyn(Buffer.concat([capable, firstSyn?.fastOpenOption() ?? this.synAckOptions]), data);
  }

  private onSynAck(segment: Segment, firstSyn: FirstSyn): void {
    const { handshake } = this;
    const { sent, received } = this.first.countSynData();
    this.firstSyn = undefined;
    this.peerSynOptions = copyOf(segment.bytes, segment.optionsStart, segment.start);
    this.receiver.acceptSynData(segment.bytes.subarray(segment.start, segment.start + received));
    const interference = firstSyn.onAnswer(segment, sent);
    if (interference) this.report(interference, this.first);
    if (handshake.multipath) {
      const agreed = handshake.onSynAck(segment);
      firstSyn.rememberVersion(agreed ? handshake.version : undefined);
      if (!agreed) this.onNotOffered();
    }
    this.startStreams(sent);
  }

  /** Reads a third ACK, or its repetition. Returns whether it has our key. */
  private readThirdAck(option: Capable | undefined): boolean {
    const verdict = option ? this.handshake.onThirdAck(option) : 'foreign';
    if (verdict === 'key-learned') this.onKeyLearned();
    return verdict !== 'foreign';
  }

  /** Takes the peer's key from the agreement on extensions, in place of a third ACK that has not come. */
  private assumeKey(): void {
    const key = this.signalling.extensions?.terms.key;
    if (key && this.handshake.assumeKey(key)) this.onKeyLearned();
  }

  /** The joins that overtook the key can now be answered. */
  private onKeyLearned(): void {
    this.receiver.numberFrom(this.handshake.remoteKey!.idsn);
    for (const subflow of this.members) if (subflow.isJoin && subflow.held) subflow.sendJoinSyn();
    if (this.state === 'open') this.signalling.announce(this.joinsFrom);
  }

  private open(): void {
    const { multipath, version } = this.handshake;
    this.transition('established');
    this.first.stopEarlyData();
    this.events.raise(StreamEvent.open);
    if (!multipath) return;
    this.env.counters[version === 0 ? 'version0Connections' : 'multipathConnections']++;
    this.signalling.announce(this.joinsFrom);
  }

  private onJoined(subflow: Subflow): void {
    subflow.completeJoin();
    this.fallback.onJoinCompleted();
    if (this.first.quarantined) this.first.reset(ResetReason.middlebox);
    this.joiner?.onJoinEnded(subflow);
    this.env.counters.joinsEstablished++;
    this.reportJoin(subflow, true);
    this.signalling.extensions?.onSubflow(subflow);
    // With version 0 a join can overtake the end of the first handshake, which may then never come.
    if (this.state === 'connecting') {
      this.sender.reinjectFrom(this.first);
      this.open();
    }
    // The peer has replaced a subflow, and its reset of the old one is unlikely to arrive.
    for (const other of this.members) {
      const sameAddresses = other.remoteId === subflow.remoteId && other.localId === subflow.localId;
      if (!subflow.path && sameAddresses && other.liveness.stalled) other.reset(ResetReason.poorPerformance);
    }
    this.review();
  }

  // Receiving

  handleSegment(subflow: Subflow, segment: Segment): void {
    const { heardAt } = subflow.liveness;
    const screening = subflow.screen(segment);
    if (screening === 'forged') return;
    this.wake();
    if (screening === 'keep-alive') this.onKeepAlive(subflow, heardAt);
    else if (screening === 'repeated-data') this.onGarbageOctet(garbageOctetOf(segment), heardAt);
    const { next } = subflow.receiving;
    const fault = screening === 'acceptable' ? this.take(subflow, segment) : this.admit(subflow, segment, screening);
    if (fault) this.remedy(subflow, fault);
    if (subflow.receiving.next > next && this.handshake.multipath) this.quietProbe?.onData(this.env.now, subflow);
    this.settle();
  }

  handleIcmp(subflow: Subflow, error: IcmpError): void {
    subflow.takeIcmp(error);
    this.settle();
  }

  /** For the segments of a handshake, for repeats and for resets. */
  private admit(subflow: Subflow, segment: Segment, screening: Screening): Fault | undefined {
    if (screening === 'established') return this.establish(subflow, segment);
    if (screening === 'dropped' || screening === 'keep-alive') return undefined;
    if (screening === 'reset' || screening === 'doubtful-reset') return this.readReset(subflow, segment);
    if (!subflow.isJoin && subflow.held) this.events.raise(StreamEvent.synRepeated);
    if (!subflow.isJoin && this.handshake.multipath) {
      // A simultaneous open has no listener to choose the terms, so it is plain TCP.
      if (screening === 'crossed-syn' || (!subflow.synchronized && !segment.find('capable'))) this.onNotOffered();
      else if (subflow.synchronized) this.testForDroppedOptions(segment);
    }
    if (screening === 'repeated-syn-ack') subflow.challenge();
    else if (screening !== 'repeated-data' && !subflow.held) this.sendSyn(subflow);
    return undefined;
  }

  private onKeepAlive(subflow: Subflow, lastHeardAt: number): void {
    if (!this.keepAlives.ownFarEndSilent) subflow.challenge();
    this.passKeepAlive(lastHeardAt);
  }

  private onGarbageOctet(octet: number | undefined, lastHeardAt: number): void {
    if (octet === undefined || this.options.transparent) return;
    if (this.active) {
      this.keepAlives.onReport(octet);
      return this.events.raise(StreamEvent.liveness);
    }
    this.reportFarEnd(this.keepAlives.onRequest());
    this.passKeepAlive(lastHeardAt);
  }

  private passKeepAlive(lastHeardAt: number): void {
    const idleMs = this.env.now - lastHeardAt;
    this.notify(() => this.stream.handlers.onKeepAlive?.(idleMs));
  }

  private reportFarEnd(octet: number | undefined): void {
    if (octet !== undefined) for (const subflow of eligible(this.members)) subflow.sendGarbage(octet);
  }

  private establish(subflow: Subflow, segment: Segment): Fault | undefined {
    let fault: Fault | undefined;
    if (subflow.isJoin) {
      fault = subflow.authenticateJoin(segment);
      if (!fault) this.fallback.onJoinAuthenticated();
    } else if (this.firstSyn) {
      this.onSynAck(segment, this.firstSyn);
    } else {
      const unconfirmed = this.handshake.multipath && !segment.dss.present;
      if (unconfirmed && !this.readThirdAck(segment.find('capable'))) fault = 'options-missing';
      if (this.state !== 'connecting') this.sender.cancelReinjection(subflow);
    }
    if (this.isFatal(fault, subflow)) return fault;
    subflow.start(segment, this.congestion);
    return segment.flags & SYN ? undefined : this.take(subflow, segment, fault);
  }

  /** Takes an acceptable segment. After a fault that a fallback will cure, it goes on, and the bytes are held. */
  private take(subflow: Subflow, segment: Segment, earlier?: Fault): Fault | undefined {
    if (subflow.joining) this.onJoined(subflow);
    let fault = earlier ?? this.readOptions(subflow, segment);
    if (this.isFatal(fault, subflow)) return fault;
    const ackFault = subflow.takeAck(segment);
    fault ??= ackFault;
    if (this.isFatal(fault, subflow)) return fault;
    fault = subflow.takeText(segment, fault, this.fallback.safe);
    // A peer that has fallen back may have nothing more to send, so the first unmapped bytes have to be enough.
    if (subflow.holdsUnmapped && subflow === this.first && this.fallback.confirms) fault ??= 'options-missing';
    const controlFault = this.signalling.readControl(subflow, this.members);
    return fault ?? controlFault;
  }

  /** Whether the fault makes the rest of its segment worthless. */
  private isFatal(fault: Fault | undefined, subflow: Subflow): boolean {
    return fault !== undefined && this.fallback.remedyFor(fault, subflow) === undefined;
  }

  private readOptions(subflow: Subflow, segment: Segment): Fault | undefined {
    const { dss } = segment;
    if (!this.handshake.multipath) {
      // A peer that has not followed our fallback, and maps data out of line, would corrupt the stream.
      const control = dss.hasMapping && dss.control && this.signalling.extensions?.control;
      return control || subflow.isOutOfLine(dss) ? 'peer-did-not-fall-back' : undefined;
    }
    subflow.noteOptions(segment);
    if (!segment.hasMptcp) return this.judgeBare(segment);
    for (const option of segment.mptcp) {
      const fault = this.readOption(subflow, segment, option);
      if (fault) return fault;
    }
    return dss.present ? this.readDss(subflow, segment) : undefined;
  }

  private readOption(subflow: Subflow, segment: Segment, option: MptcpOption): Fault | undefined {
    switch (option.type) {
      case 'capable':
        if (subflow.isJoin || !this.readThirdAck(option)) return undefined;
        this.sender.openWindow(subflow.windowOf(segment));
        // Our Data ACK is what tells the peer that its key has arrived.
        subflow.requestAck();
        return subflow.learnFirstMapping(option);
      case 'joinAck':
        subflow.sendAck();
        return undefined;
      case 'fail': {
        this.env.counters.failuresReported++;
        // A peer that has lost our options says so in the same way, but names no byte of ours.
        const changed = this.handshake.checksums && this.sender.hasSent(option.dsn);
        this.report(changed ? 'payloadChanged' : 'optionsStripped', subflow);
        return 'peer-fell-back';
      }
      case 'fastClose':
        return this.handshake.provesClose(option.key) ? 'fast-close' : undefined;
      default:
        this.signalling.onOption(option, subflow, this.members);
        return undefined;
    }
  }

  private readDss(subflow: Subflow, segment: Segment): Fault | undefined {
    const { dss } = segment;
    const { handshake, members } = this;
    const { extensions } = this.signalling;
    if (dss.control && (extensions ?? this.options.extensions)) {
      // It may have overtaken the answer that agrees to it, and must never be taken for data.
      if (!extensions?.control) return 'unusable';
      if (dss.hasAck) this.signalling.onControlAck(dss.ack);
      return dss.hasMapping ? subflow.learnMapping(segment, extensions.control) : undefined;
    }
    if (segment.payloadLength > 0 && members.length > 1) extensions?.onData(subflow, segment);
    const fault = dss.hasMapping ? subflow.learnMapping(segment) : undefined;
    if (fault) return fault;
    if (handshake.onDss()) this.joiner?.review();
    if (!dss.hasAck || !this.sender.onDataAck(dss.ack, subflow.windowOf(segment), members)) return undefined;
    // Until now our acknowledgments had no room for a Data ACK.
    if (handshake.onDataAck() && this.active && this.receiver.confirmed) subflow.requestAck();
    return undefined;
  }

  /** For a segment without any MPTCP option. */
  private judgeBare(segment: Segment): Fault | undefined {
    // A FIN from a peer that is still speaking MPTCP has an option. A bare one must not be answered in kind.
    if (segment.flags & FIN) return this.receiver.finished ? undefined : 'options-missing';
    if (segment.length > 0 || !this.fallback.safe || this.handshake.keyConfirmed) return undefined;
    const verdict = this.dropDetector?.onBareAck();
    if (verdict !== 'send-pair') return verdict;
    this.dropDetector!.onPairSent();
    this.first.sendOptionTest('probe');
    return undefined;
  }

  /** The peer has retransmitted on the first subflow, perhaps because our answer was dropped for its MPTCP option. */
  private testForDroppedOptions(segment: Segment): void {
    if (!this.fallback.safe || this.handshake.keyConfirmed) return;
    const detector = (this.dropDetector ??= new OptionDropDetector());
    if (segment.flags & SYN) {
      detector.onPairSent();
      this.first.sendOptionTest('probe');
    } else if (segment.find('capable') && detector.onRepeatedData(this.env.now)) {
      this.first.sendOptionTest('ack');
    }
  }

  /** A reset that is only within the window still counts if it has our key, which no blind attacker knows. */
  private readReset(subflow: Subflow, segment: Segment): Fault | undefined {
    const { handshake } = this;
    const fastClose = handshake.multipath ? segment.find('fastClose') : undefined;
    if (fastClose && handshake.provesClose(fastClose.key)) {
      // A reset is never answered with a reset.
      subflow.discard();
      return 'fast-close';
    }
    if (!subflow.ended) {
      subflow.challenge();
    } else if (handshake.multipath) {
      subflow.readResetReason(segment);
      if (subflow.joining && this.active) {
        const { dss } = segment;
        if (dss.infinite && !this.first.isOutOfLine(dss)) return 'join-after-fallback';
        if (subflow.resetReason === ResetReason.protocolError && this.first.quarantined) return 'join-unknown';
      }
      const failed = segment.find('fail') !== undefined;
      if (failed) this.env.counters.failuresReported++;
      if (failed || subflow.resetReason === ResetReason.middlebox) {
        this.markMeddled(subflow, failed ? 'payloadChanged' : 'optionsStripped');
      }
    }
    return undefined;
  }

  // After a segment or a timer

  private remedy(subflow: Subflow, fault: Fault): void {
    const { fallback } = this;
    const remedy = fallback.remedyFor(fault, subflow);
    if (remedy) return remedy === 'quarantine' ? this.quarantine() : this.fallBack(remedy);
    switch (fault) {
      case 'unusable':
        return;
      case 'join-after-fallback':
        return fallback.possible ? this.fallBack('fallbackOptionsStripped') : this.fail({ kind: 'meddled' });
      case 'join-unknown':
        return this.endQuarantine();
      case 'protocol-error':
        return subflow.reset(ResetReason.protocolError);
      case 'bad-checksum':
        this.markMeddled(subflow, 'payloadChanged');
        return subflow.resetForChecksum();
      case 'peer-did-not-fall-back':
        return this.fail({ kind: 'meddled' });
      case 'fast-close':
        this.env.counters.fastClosesIn++;
        for (const each of this.members) each.abort();
        return this.onPeerGone({ kind: 'reset' });
      default:
        if (fault === 'options-missing') this.env.counters.subflowsMeddled++;
        this.markMeddled(subflow, 'optionsStripped');
        return subflow.reset(ResetReason.middlebox);
    }
  }

  /** Sets the first subflow aside, so that the path manager joins. `Fallback` explains why. */
  private quarantine(): void {
    if (!this.fallback.beginQuarantine(this.env.now)) return;
    this.env.counters.subflowsMeddled++;
    this.markMeddled(this.first, 'optionsStripped');
    this.first.quarantine();
    this.review();
  }

  /** No join has shown whether the peer has fallen back. */
  private endQuarantine(): void {
    const { first, fallback } = this;
    if (fallback.mayFallBackUnconfirmed(this.env.now, first.holding, first.liveness.stallTimeout)) {
      this.fallBack('fallbackOptionsStripped');
    } else {
      first.reset(ResetReason.middlebox);
    }
  }

  /** RFC 8684 section 3.7. A listener keeps its token, to tell those who join what has happened. */
  private fallBack(cause: FallbackCause): void {
    const { first, receiver, signalling, sender } = this;
    this.env.counters[cause]++;
    this.fallback.endQuarantine();
    if (!this.active) this.infiniteMapping = encodeInfiniteMapping(sender.space!.toWire(sender.origin));
    this.leaveMptcp();
    if (cause === 'fallbackOptionsStripped') this.report('optionsStripped', first);
    if (cause === 'fallbackOptionsDropped') this.report('optionsDropped', first);
    if (cause === 'fallbackChecksum') this.report('payloadChanged', first);
    if (signalling.extensions?.terms.required) return this.fail({ kind: 'meddled' });
    for (const subflow of this.members)
      if (subflow !== first) subflow.reset(ResetReason.middlebox, this.infiniteMapping);
    // The path may pass options in one direction, so tell the peer in both ways: MP_FAIL, and an infinite mapping.
    const aboutData = cause === 'fallbackChecksum' || cause === 'fallbackByPeer';
    const dsn = (aboutData && receiver.space?.toWire(receiver.next)) || NO_DSN;
    signalling.sendFail(first, dsn, cause === 'fallbackByPeer');
    first.onFallback();
    this.review();
  }

  private onNotOffered(): void {
    this.env.counters.fallbackNotOffered++;
    this.leaveMptcp();
  }

  private leaveMptcp(): void {
    this.handshake.abandon();
    this.publishToken();
  }

  /** Acts on what the parts have to report, and removes the subflows that have ended. */
  private settle(): void {
    if (this.state === 'connecting' && this.first.synchronized) this.open();
    for (const subflow of this.members) this.attend(subflow);
    const events = this.receiver.takeEvents();
    if (events & ReceiveEvent.readable) this.events.raise(StreamEvent.readable);
    if (events & ReceiveEvent.completed) this.acknowledgeSoon();
    if (this.sender.takeWritable()) this.events.raise(StreamEvent.writable);
    if (this.signalling.takeChange()) this.review();
    for (let ended = this.members.find(hasEnded); ended; ended = this.members.find(hasEnded)) this.remove(ended);
  }

  private attend(subflow: Subflow): void {
    const events = subflow.takeEvents();
    if (events & SubflowEvent.blackHole) this.report('mtuBlackHole', subflow);
    if (events & SubflowEvent.sendable) this.wake();
    if (events & SubflowEvent.synDue) this.sendSyn(subflow);
    if (events & SubflowEvent.withdrawn) this.onWithdrawn(subflow);
    if (events & (SubflowEvent.stalled | SubflowEvent.recovered)) this.onLivenessChange(subflow);
    // The mappings of a subflow that has been reset say what another must send.
    if (!subflow.ended) subflow.releaseAcknowledged();
    if (!this.handshake.multipath && subflow === this.first && this.state !== 'closed') {
      this.sender.onPlainAck(subflow, this.members);
    }
    if (subflow.takeFin()) this.onFin(subflow);
  }

  private onFin(subflow: Subflow): void {
    const { receiver } = this;
    if (!this.handshake.multipath) {
      receiver.onFin(receiver.next);
      return subflow.requestAck();
    }
    // Some stacks send their FINs along with the DATA_FIN, and still expect our data here.
    if (receiver.finished) return;
    this.sender.reinjectFrom(subflow);
    subflow.followPeerClose();
    this.review();
  }

  private onWithdrawn(subflow: Subflow): void {
    this.sender.reinjectFrom(subflow);
    if (subflow.liveness.stalled) return subflow.reset(ResetReason.unspecified);
    subflow.probe();
    this.joiner?.review();
  }

  private onLivenessChange(subflow: Subflow): void {
    if (!subflow.liveness.stalled) this.sender.cancelReinjection(subflow);
    else if (subflow.withdrawn) return subflow.reset(ResetReason.unspecified);
    else this.onStall(subflow);
    this.review();
  }

  private onStall(subflow: Subflow): void {
    const { path } = subflow;
    const { observer } = this.options;
    if (path && observer) this.notify(() => observer.onStall?.(path));
    if (!this.handshake.multipath) return;
    this.sender.reinjectFrom(subflow);
    // The others may have been idle for long, and only we can replace one that a NAT has forgotten.
    if (this.active) for (const other of this.members) if (other.working) other.probe();
  }

  private remove(subflow: Subflow): void {
    const others = (this.members = this.members.filter((other) => other !== subflow));
    if (subflow.joining) this.joiner?.onJoinEnded(subflow);
    if (subflow === this.first) this.fallback.endQuarantine();
    if (this.handshake.multipath) this.sender.reinjectFrom(subflow);
    this.env.detach(subflow, subflow.dispose());
    if (this.running && !this.complete) this.onSubflowLost(subflow, others);
    else if (others.length === 0) this.transition('end');
    this.review();
  }

  /** A subflow has ended before the streams have. */
  private onSubflowLost(subflow: Subflow, others: readonly Subflow[]): void {
    const { handshake } = this;
    if (subflow.joining) {
      this.env.counters.joinsFailed++;
      this.reportJoin(subflow, false);
    }
    this.joiner?.onSubflowClosed(subflow, others);
    if (this.crashDetector?.onSubflowLost(this.env.now, subflow))
      for (const other of others) if (other.working) other.probe();
    if (subflow === this.first) {
      // A peer that has had our first mapping may have left the path for a join, and resets whatever still comes by it.
      const moved = handshake.multipath && !this.active && subflow.failure?.kind === 'reset' && this.sender.sent > 0;
      if (moved) this.assumeKey();
      const goesOn =
        (moved && handshake.remoteKey) || (this.state === 'open' && outlivesFirst(subflow, others, handshake));
      if (!goesOn) this.onPeerGone(failureOf(subflow));
    } else if (handshake.multipath && peerHasForgotten(subflow, others)) {
      this.onPeerGone({ kind: 'reset' });
      this.env.suspectRestart(subflow.remote.address);
    } else if (others.length === 0 && !handshake.remoteKey) {
      this.onPeerGone({ kind: 'reset' });
    }
  }

  /** The set of working subflows may have changed. */
  private review(): void {
    const { members, handshake, joiner } = this;
    joiner?.review();
    this.events.raise(StreamEvent.liveness);
    this.wake();
    if (!this.running) return;
    // Before its handshake ends, and without MPTCP, the one subflow keeps its own time limits.
    const alone = !handshake.multipath || (this.state !== 'open' && !this.first.ended);
    const doubtful = members.length === 0 && (joiner ? joiner.everyRouteInterferes : !handshake.dssSeen);
    const orphaned = !alone && !members.some(({ working }) => working);
    const orphanTimeoutMs = Math.min(this.inactivityTimeout, this.crashDetector?.orphanTimeoutMs(members) ?? Infinity);
    this.lifetime.review(this.env.now, orphaned, doubtful ? SHORT_ORPHAN_TIMEOUT_MS : orphanTimeoutMs);
  }

  // Sending

  wake(): void {
    if (this.queued) return;
    this.queued = true;
    this.env.enqueue(this);
  }

  /**
   * Tells the application what has happened, then sends what is ready. The order matters: handlers first, so that what
   * they write leaves now; subflows before the data that they carry; control messages before data can fill the window;
   * FINs behind the data; and bare acknowledgments last, because any of the others may have made them needless.
   */
  service(): void {
    const { events, signalling } = this;
    events.runQueued();
    events.dispatch(this.stream, this.closeDue);
    this.queued = false;
    if (this.running && this.joiner) this.maintainPaths(this.joiner);
    if (this.synRequested && this.state === 'connecting') this.sendSyn(this.first);
    this.synRequested = false;
    if (this.running && signalling.extensions) signalling.flushControl(this.members, this.fallback.unlikely);
    if (this.state !== 'closed') this.sendData();
    this.closeIfDone();
    for (const subflow of this.members) subflow.flush();
    if (this.state !== 'closed' && signalling.flushSignals(this.members, this.fallback.unlikely)) this.wake();
    this.rearm();
    if (events.hasQueued || (this.closeDue && !events.finished)) this.wake();
    if (!events.finished) return;
    this.receiver.close();
    if (this.state === 'closed') this.env.connections.delete(this);
  }

  pathsChanged(): void {
    this.joiner?.onPathsChanged();
    if (this.handshake.multipath && this.state === 'open') this.signalling.announce(this.joinsFrom);
    if (this.signalling.pending) this.wake();
    this.rearm();
  }

  private maintainPaths(joiner: Joiner): void {
    const { env, signalling } = this;
    const busy = !this.sender.drained || env.now - this.quietProbe!.dataAt < BUSY_MS;
    const paths = joiner.takeReview(busy);
    if (!paths) return;
    for (const subflow of this.members) if (subflow.path && !paths.includes(subflow.path)) subflow.discard();
    this.settle();
    if (!this.joinable || !this.handshake.dssSeen) return;
    signalling.onPaths(paths, this.members);
    if (this.joinsFrom > env.now) return joiner.postpone(this.joinsFrom);
    for (const step of joiner.plan(this.members, paths, signalling.peerAddresses, signalling.firstAddressDenied)) {
      if ('open' in step) this.join(step.open, joiner.beginJoin(step.open, this.members.length, busy));
      else step.close.reset(ResetReason.poorPerformance);
    }
    this.settle();
  }

  private join({ path }: Route, tuple: Tuple | undefined): void {
    if (!tuple) return;
    const { aoKeys } = this;
    this.env.counters.joinsSent++;
    this.addSubflow(tuple, { path, joining: true, ao: aoKeys && Protection.join(aoKeys) }).sendJoinSyn();
  }

  private sendData(): void {
    const { sender, members } = this;
    const { now } = this.env;
    for (const subflow of members) subflow.repair();
    const usable = eligible(members);
    if (!sender.drained) {
      const redundant = usable.length > 1 && (this.stream.redundant || this.options.redundant?.() === true);
      sender.sendData(now, usable, members, redundant ? redundantScheduler : this.scheduler);
      if (!this.active) this.quietProbe?.cancel();
    }
    for (const subflow of members) subflow.onIdle(sender.hasUnsent);
    sender.finishSending(now, usable);
    if (!this.handshake.multipath && sender.finSent) this.first.shutdown();
  }

  /** The Data ACK or the window has changed in a way that the peer should learn at once. */
  private acknowledgeSoon(): void {
    for (const subflow of eligible(this.members)) subflow.requestAck();
    this.wake();
  }

  // Timers

  /** Serves the part whose deadline came first. */
  onTimer(): void {
    const { deadline, quietProbe } = this;
    if (deadline > this.env.now) return this.rearm();
    if (deadline === this.lifetime.due) this.onLifetimeTimer();
    else if (deadline === this.sender.due) this.onDataTimer();
    else if (deadline === this.signalling.due) this.onSignallingTimer();
    else if (deadline === this.fallback.due) this.endQuarantine();
    else if (deadline === this.joiner?.due) this.joiner.onTimer();
    else
      for (const subflow of quietProbe!.onTimer(this.env.now, this.members, !this.receiver.finished)) subflow.probe();
    this.settle();
    this.rearm();
  }

  onSubflowTimer(): void {
    this.settle();
  }

  private get deadline(): number {
    const dialling = this.joiner ? Math.min(this.joiner.due, this.fallback.due) : Infinity;
    const probing = this.quietProbe?.due ?? Infinity;
    return Math.min(this.lifetime.due, this.sender.due, this.signalling.due, dialling, probing);
  }

  /** Must follow whatever can bring a deadline forward, unless `service` does. */
  private rearm(): void {
    this.timer.arm(this.deadline);
  }

  private onLifetimeTimer(): void {
    const verdict = this.lifetime.onTimer(this.env.now);
    if (this.state === 'closing') return this.tearDown('silently');
    if (verdict === 'aborted') return this.fail({ kind: 'aborted' });
    this.env.counters.orphansExpired++;
    this.onPeerGone({ kind: this.joiner?.everyRouteInterferes ? 'meddled' : 'timeout' });
  }

  private onDataTimer(): void {
    const { sender, members } = this;
    const usable = eligible(members);
    const owedSince = sender.onTimer();
    this.wake();
    if (this.env.now - owedSince > this.inactivityTimeout) return this.fail({ kind: 'timeout' });
    const bare = usable.find(({ heardBare }) => heardBare);
    const fault =
      owedSince < Infinity && sender.retransmit(members, usable, bare !== undefined, this.fallback.possible);
    if (fault) this.remedy(bare!, fault);
    // Fetches a fresh window and Data ACK, and finds out whether the path still works.
    for (const subflow of usable) subflow.probe();
  }

  private onSignallingTimer(): void {
    const verdict = this.signalling.onTimer();
    if (verdict === 'assume-key') this.assumeKey();
    if (verdict === 'announce' && this.joinable) this.signalling.announce(this.joinsFrom);
    this.wake();
  }

  // Closing

  /** Resets whatever is left, because the stack is closing. */
  destroy(): void {
    this.fail({ kind: 'aborted' });
    this.tearDown('silently');
    this.settle();
  }

  onEvicted(): void {
    this.env.counters.strangersEvicted++;
    this.notify(() => this.abort({ kind: 'aborted' }));
  }

  private closeIfDone(): void {
    if (this.state === 'closing') {
      // A peer that has missed our last Data ACK may still join, to fetch it.
      for (const subflow of this.members) if (subflow.established) subflow.shutdown();
    } else if (this.running && this.lifetime.lingering && this.sender.drained) {
      this.abort({ kind: 'aborted' });
    } else if (this.complete && this.transition('streams-complete')) {
      this.lifetime.onClosing(this.env.now);
      this.signalling.clear();
      closeSubflows(this.members);
      if (this.members.length === 0) this.transition('end');
      this.settle();
    }
  }

  /** If all that the peer still owed us was the acknowledgment of our end, nothing was lost. */
  private onPeerGone(failure: Failure): void {
    const { sender } = this;
    if (!this.receiver.finished || !sender.drained || !sender.finSent) return this.fail(failure);
    sender.assumeFinAcked();
    this.tearDown('with-resets');
  }

  private fail(failure: Failure, manner: 'with-resets' | 'silently' = 'with-resets'): void {
    if (this.endedBy || this.events.finished) return;
    this.endedBy = failure;
    this.tearDown(manner);
    this.wake();
  }

  private tearDown(manner: 'with-resets' | 'silently'): void {
    const { multipath, keyPairs } = this.handshake;
    const closeProof = multipath ? keyPairs[0]?.remote.closeProof : undefined;
    this.transition('end');
    for (const subflow of this.members) {
      if (manner === 'silently') subflow.discard();
      else subflow.abort(closeProof);
    }
  }

  /** The only place where the state changes. Returns false if the input means nothing in the present state. */
  private transition(input: ConnectionInput): boolean {
    const next = CONNECTION_TRANSITIONS[this.state][input];
    if (!next) return false;
    this.state = next;
    if (next === 'open' || next === 'closed') {
      this.onHandshakeEnd?.(next === 'open');
      this.onHandshakeEnd = undefined;
    }
    if (next === 'closed') {
      this.timer.dispose();
      this.publishToken();
      this.signalling.clear();
      this.sender.close();
      this.wake();
    }
    return true;
  }

  // The application's side. `Stream` documents it.

  get streamState(): Stream['state'] {
    if (this.endedBy || this.events.finished) return 'closed';
    return this.state === 'held' || this.state === 'connecting' ? this.state : 'open';
  }

  get failure(): Failure | undefined {
    return this.endedBy;
  }

  get protocol(): Stream['protocol'] {
    return this.handshake.multipath ? `mptcp-v${this.handshake.version}` : 'tcp';
  }

  get peerOptions(): Uint8Array {
    return this.peerSynOptions;
  }

  get synDataLength(): number {
    return this.active ? this.sender.origin : this.receiver.origin;
  }

  get extensionNames(): readonly ExtensionName[] {
    return (this.handshake.multipath && this.signalling.extensions?.names) || [];
  }

  get readable(): number {
    return this.events.finished ? 0 : this.receiver.readable;
  }

  get drained(): boolean {
    return this.receiver.drained;
  }

  get writable(): number {
    return this.sender.writable(this.members);
  }

  get silent(): boolean {
    const answers = this.members.some(({ established, liveness }) => established && !liveness.stalled);
    return this.state === 'open' && (!answers || this.keepAlives.peersFarEndSilent);
  }

  private get closeDue(): boolean {
    return this.endedBy !== undefined || (this.complete && this.receiver.drained);
  }

  peek(count: number): Uint8Array[] {
    return this.receiver.peek(count);
  }

  consume(count: number): void {
    if (this.receiver.consume(this.env.now, count, this.members)) this.acknowledgeSoon();
    if (this.receiver.drained) this.wake();
  }

  write(bytes: Uint8Array): number {
    this.wake();
    return this.sender.write(bytes, this.members);
  }

  end(): void {
    this.sender.end();
    this.wake();
  }

  accept(earlyBytes: number): void {
    if (!this.transition('accept')) return;
    this.first.allowEarlyData(earlyBytes);
    this.requestSyn();
  }

  setPeerClass(peerClass: PeerClass): void {
    const { memory } = this.context;
    const windowOpens = memory.peerClass === 'unauthorized' && this.state === 'open';
    memory.setPeerClass(peerClass);
    if (windowOpens) this.acknowledgeSoon();
  }

  repeatSyn(): void {
    if (this.state === 'connecting' && this.active) this.requestSyn();
  }

  keepAlive(): void {
    if (this.state !== 'open') return;
    if (this.active) this.keepAlives.onRequestSent();
    for (const subflow of eligible(this.members)) subflow.probe(this.active ? KeepAliveOctet.ordinary : undefined);
    this.events.raise(StreamEvent.liveness);
    this.wake();
  }

  setFarEndSilent(silent: boolean): void {
    if (!this.active) this.reportFarEnd(this.keepAlives.setOwnFarEnd(silent));
  }

  extend(terms: ExtensionTerms): void {
    const { handshake, signalling } = this;
    if (!this.joinable || handshake.version === 0 || signalling.extensions) return;
    const authenticates = this.state === 'held' && terms.use.includes('authentication');
    if (authenticates && terms.secret && handshake.selectTokens(terms.secret, terms.node)) this.startStreams(0);
    signalling.extend(terms, this.congestion, this.first.openedAt, this.members);
    if (this.signalling.extensions?.control) this.fallback.onControlStreamAgreed();
    if (signalling.pending) this.wake();
    this.rearm();
  }

  abort(failure: Failure, manner?: 'silently'): void {
    this.fail(failure, manner);
    this.settle();
  }

  abortOnceSent(lingerMs: number): void {
    this.lifetime.lingerUntil(this.env.now + lingerMs);
    this.review();
  }

  subflowStats(): SubflowStats[] {
    return this.members.map((subflow) => subflow.stats(this.signalling.extensions?.trust?.trusts(subflow) === true));
  }

  /** Has the call made at the next `service`, ahead of the stream's handlers. */
  notify(call: () => void): void {
    this.events.queue(call);
    this.wake();
  }

  private report(cause: Interference, { path }: Subflow): void {
    const { observer } = this.options;
    if (path && observer) this.notify(() => observer.onInterference?.(cause, path));
  }

  private reportJoin({ path }: Subflow, joined: boolean): void {
    const { observer } = this.options;
    if (path && observer) this.notify(() => observer.onJoin?.(path, joined));
  }

  private markMeddled(subflow: Subflow, cause: Interference): void {
    if (subflow.markMeddled()) this.report(cause, subflow);
  }
}

function hasEnded({ ended }: Subflow): boolean {
  return ended;
}
