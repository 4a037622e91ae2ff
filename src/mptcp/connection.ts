import { DEFAULT_ALGORITHM } from '../congestion/algorithms.ts';
import type { CongestionGroup } from '../congestion/controller.ts';
import type { Endpoint } from '../packet/address.ts';
import { copyOf, NO_BYTES } from '../packet/bytes.ts';
import { ResetReason } from '../packet/mptcp-option.ts';
import type { Segment } from '../packet/segment.ts';
import type { TcpFailure, TcpSettings, Tuple } from '../tcp/environment.ts';
import type { Link } from '../tcp/link.ts';
import { Addresses } from './paths/addresses.ts';
import { ApplicationStream } from './application-stream.ts';
import { DataReceiver } from './receive/data-receiver.ts';
import { DataSender } from './send/data-sender.ts';
import type { Environment } from './environment.ts';
import { Events } from './events.ts';
import type { Extensions } from './extensions/extensions.ts';
import { Fallback } from './fallback.ts';
import type { FirstSyn } from './handshake/first-syn.ts';
import { Lifetime } from './lifetime.ts';
import { Opening } from './handshake/mp-capable.ts';
import type { ConnectionOptions } from './options.ts';
import type { PathManager } from './paths/path-manager.ts';
import { eligible } from './send/scheduler.ts';
import { Signals } from './paths/signals.ts';
import type { Failure, Interference, Stream } from './stream.ts';
import type { Subflow } from './subflow.ts';

const ORPHAN_TIMEOUT_MS = 300_000;
const CONNECT_TIMEOUT_MS = 180_000;
/** In a crowd of new connections, a join would double the cost of each, and most would be over before it helped. */
const CROWDED_DELAY_MS = 250;

/** One connection, multipath or plain: it holds the parts together, and passes news from subflows to them. */
export class Connection {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly tcpSettings: TcpSettings;
  readonly stream: Stream;
  state: Stream['state'] = 'connecting';
  failure: Failure | undefined;
  /** MPTCP is offered, or in use. Once false it stays so. */
  multipath = false;
  peerOptions = NO_BYTES;
  /** Further options for our SYN+ACK. */
  synAckExtra = NO_BYTES;
  /** Called once, when the handshake has ended one way or the other. */
  onSettled: ((established: boolean) => void) | undefined;
  /** It is in the stack's queue for `service`. */
  queued = false;
  private synRequested = false;

  /** Replaced, never changed, so that it can be walked while subflows close. */
  subflows: readonly Subflow[] = [];
  first!: Subflow;
  /** Only a connection that we dialled has these two. */
  firstSyn: FirstSyn | undefined;
  paths: PathManager | undefined;
  extensions: Extensions | undefined;
  readonly congestion: CongestionGroup;
  readonly opening: Opening;
  readonly sender: DataSender;
  readonly receiver: DataReceiver;
  readonly signals: Signals;
  readonly lifetime: Lifetime;
  readonly addresses = new Addresses(this);
  readonly fallback = new Fallback(this);
  readonly events = new Events(this);

  constructor(
    readonly env: Environment,
    readonly options: ConnectionOptions & Partial<TcpSettings>,
    tuple: Tuple,
    readonly active: boolean,
  ) {
    ({ link: this.link, local: this.local, remote: this.remote } = tuple);
    const { ecn, keepAliveMs, hopLimit, dscp, manualSynRetransmit } = options;
    const { connectTimeoutMs = CONNECT_TIMEOUT_MS, orphanTimeoutMs: userTimeoutMs = ORPHAN_TIMEOUT_MS } = options;
    this.tcpSettings = { ecn, keepAliveMs, hopLimit, dscp, manualSynRetransmit, connectTimeoutMs, userTimeoutMs };
    this.congestion = (options.congestion ?? DEFAULT_ALGORITHM)(env.random);
    this.opening = new Opening(this);
    this.sender = new DataSender(this);
    this.receiver = new DataReceiver(this);
    this.signals = new Signals(this);
    this.lifetime = new Lifetime(this);
    this.stream = new ApplicationStream(this);
    env.connections.add(this);
  }

  get joinable(): boolean {
    return this.multipath && this.lifetime.phase !== 'over';
  }

  get sendsRedundantly(): boolean {
    return this.stream.redundant || this.options.redundant?.() === true;
  }

  /** Until then it neither opens further subflows nor announces addresses for them. */
  get branchesAt(): number {
    const { first, env } = this;
    return first.working && first.tcb.peer.inSurge(env.now) ? first.openedAt + CROWDED_DELAY_MS : 0;
  }

  wake(): void {
    if (!this.queued) this.env.enqueue(this);
  }

  /** Has the first subflow send its SYN or SYN+ACK, together with whatever the application writes meanwhile. */
  requestSyn(): void {
    this.synRequested = true;
    this.wake();
  }

  /** Tells the application what has happened, then sends what is ready. */
  service(): void {
    this.events.dispatch();
    this.queued = false;
    if (this.lifetime.phase === 'running') this.paths?.maintain();
    if (this.synRequested && this.state === 'connecting') this.first.sendSyn();
    this.synRequested = false;
    if (this.lifetime.phase === 'running') this.extensions?.control?.flush();
    if (this.lifetime.phase !== 'over') this.sender.flush();
    this.lifetime.advance();
    for (const { tcb } of this.subflows) tcb.flush();
    this.signals.flush();
    if (this.events.pending) this.wake();
    if (!this.events.finished) return;
    this.receiver.buffer.clear();
    if (this.lifetime.phase === 'over') this.env.connections.delete(this);
  }

  fail(failure: Failure, silently = false): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    this.failure = failure;
    this.settle(false);
    this.lifetime.tearDown(silently);
  }

  report(cause: Interference, { path }: Subflow = this.first): void {
    const { observer } = this.options;
    if (path && observer) this.events.queue(() => observer.onInterference?.(cause, path));
  }

  /** The Data ACK or the window has changed in a way that the peer should learn at once. */
  acknowledgeSoon(): void {
    for (const subflow of eligible(this.subflows)) subflow.ackSoon();
  }

  pathsChanged(): void {
    this.paths?.review(true);
    if (this.joinable && this.state === 'open') this.addresses.announce();
  }

  /** The first subflow's handshake is complete. */
  onEstablished(segment: Segment): void {
    const { first, opening } = this;
    if (this.firstSyn) {
      this.peerOptions = copyOf(segment.bytes, segment.optionsStart, segment.start);
      first.synBytesOut = first.tcb.sending.una - 1;
      first.synBytesIn = first.tcb.receiving.next - 1;
      this.receiver.acceptSynData(segment.bytes.subarray(segment.start, segment.start + first.synBytesIn));
      this.firstSyn.onAnswer(segment, first.synBytesOut);
      this.sender.start(first.synBytesOut);
      this.firstSyn = undefined;
    } else if (this.multipath && !segment.dss.present) {
      const option = segment.find('capable');
      if (!option || !opening.onThirdAck(option)) this.fallback.onOptionsMissing(first);
    }
    if (this.state === 'connecting') this.open();
    else this.sender.cancelReinjection(first);
  }

  /** The peer's key has come, so the joins that overtook it can be answered. */
  onKeyLearned(): void {
    for (const subflow of this.subflows) if (subflow.join && subflow.tcb.held) subflow.sendSyn();
    if (this.state === 'open') this.addresses.announce();
  }

  onJoined(subflow: Subflow): void {
    this.env.counters.joinsEstablished++;
    this.reportJoin(subflow, true);
    this.extensions?.onSubflow(subflow);
    // With version 0 a join can overtake the end of the first handshake, which may then never come.
    if (this.state === 'connecting') {
      this.sender.reinjectFrom(this.first);
      this.open();
    }
    // The peer has replaced a subflow, and its reset of the old one will have met the same dead end.
    for (const other of this.subflows) {
      const sameAddresses = other.remoteId === subflow.remoteId && other.localId === subflow.localId;
      if (!subflow.path && sameAddresses && other.tcb.liveness.stalled) other.reset(ResetReason.poorPerformance);
    }
    this.onSubflowChange();
  }

  onStall(subflow: Subflow): void {
    const { path } = subflow;
    const { observer } = this.options;
    if (path && observer) this.events.queue(() => observer.onStall?.(path));
    if (!this.multipath) return;
    this.sender.reinjectFrom(subflow);
    // The others may have been idle for long, and only we can replace one that a NAT has forgotten.
    if (this.paths) for (const other of this.subflows) if (other.working) other.tcb.probe();
  }

  onSubflowChange(): void {
    this.paths?.review();
    this.lifetime.review();
    this.wake();
  }

  onSubflowClosed(subflow: Subflow, failure: TcpFailure | undefined): void {
    if (subflow === this.first) this.fallback.forbid();
    if (this.lifetime.phase === 'running' && !this.lifetime.complete) {
      if (subflow.join?.done === false) {
        this.env.counters.joinsFailed++;
        this.reportJoin(subflow, false);
      }
      this.paths?.onSubflowClosed(subflow);
    }
    this.lifetime.onSubflowClosed(subflow, failure);
    this.onSubflowChange();
  }

  private open(): void {
    if (this.multipath) {
      this.env.counters[this.opening.version === 0 ? 'version0Connections' : 'multipathConnections']++;
      this.addresses.announce();
    }
    this.state = 'open';
    this.events.open = true;
    this.settle(true);
  }

  private reportJoin({ path }: Subflow, joined: boolean): void {
    const { observer } = this.options;
    if (path && observer) this.events.queue(() => observer.onJoin?.(path, joined));
  }

  private settle(established: boolean): void {
    const { onSettled } = this;
    this.onSettled = undefined;
    onSettled?.(established);
  }
}
