import { NO_BYTES } from '../packet/bytes.ts';
import { ACK, CWR, ECE, RST, type Segment, SYN } from '../packet/segment.ts';
import type { Timer } from './environment.ts';
import { sendResetFor } from './reset.ts';
import { toOffset, toWire } from './sequence.ts';
import { type Agreement, agreeWith, writeSynOptions } from './syn-options.ts';
import type { Tcb } from './tcb.ts';

const MAX_SYN_INTERVAL = 8000;
/** Bounds what a forged SYN can make us send to its victim. */
const MAX_SYN_ACK_TIMEOUTS = 5;
/** Our own SYN is repeated after a second, as its answer may wait for a distant server. */
const INITIAL_SYN_RTO = 1000;
/** The least that every path carries (RFC 9293 MUST-15), less the options. */
export const MAX_SYN_DATA = 1180;

/** The states SYN-SENT and SYN-RECEIVED: sending SYNs and reading what answers them. */
export class Handshake {
  /** We have the peer's SYN, but have not answered it yet. */
  held = false;
  /** How many times our SYN has been sent. */
  attempts = 0;
  private timeouts = 0;
  private sentAt = 0;
  /** The most data that any of our SYNs has carried. */
  private dataSent = 0;
  private readonly giveUpAt: number;
  private timer: Timer | undefined;

  constructor(
    private readonly tcb: Tcb,
    readonly active: boolean,
  ) {
    this.giveUpAt = tcb.env.now + tcb.settings.connectTimeoutMs;
    this.timer = tcb.env.timer(this);
    this.timer.arm(this.giveUpAt);
  }

  /** Takes the options and sequence number of the peer's SYN or SYN+ACK. */
  readSyn(syn: Segment): void {
    const { tcb } = this;
    tcb.agreed = agreeWith(syn, tcb.family, this.active ? tcb.agreed.ecn : tcb.settings.ecn !== false);
    tcb.receiver.irs = syn.seq;
    tcb.sender.setWindow(syn.window);
    tcb.timestamps.enabled = syn.hasTimestamp;
    tcb.timestamps.remember(syn.tsValue);
    tcb.ao?.makeRoom();
  }

  /** Stands in for a SYN and a SYN+ACK of which only a cookie was kept. `ack` is the segment that returned it. */
  recover(irs: number, agreed: Agreement, ack: Segment): void {
    const { tcb } = this;
    tcb.agreed = agreed;
    tcb.receiver.irs = irs;
    tcb.sender.setWindow(ack.window << agreed.sendScale);
    tcb.timestamps.enabled = ack.hasTimestamp;
    tcb.timestamps.remember(ack.tsValue);
    // As after a repeated SYN+ACK, there is no round trip to measure.
    this.attempts = 2;
  }

  /** Sends our SYN, or SYN+ACK, for the first time or again. */
  send(): void {
    const { env, owner, output, receiver, timestamps, agreed, link, iss } = this.tcb;
    const { writer } = env;
    const answering = this.tcb.state === 'syn-received';
    const data = answering ? NO_BYTES : owner.synData(this.attempts).subarray(0, MAX_SYN_DATA);
    // RFC 3168 section 6.1.1.1: some networks drop a SYN that asks for ECN.
    const ecn = agreed.ecn ? (answering ? ECE : this.attempts === 0 ? ECE | CWR : 0) : 0;
    const ack = answering ? toWire(receiver.next, receiver.irs) : 0;
    writer.begin(
      output.template,
      iss,
      ack,
      SYN | ecn | (answering ? ACK : 0),
      Math.min(0xffff, owner.advertiseWindow()),
    );
    this.tcb.ao?.reserve(writer);
    writeSynOptions(writer, link.mtu, agreed);
    if (answering ? timestamps.enabled : !this.tcb.ao) writer.timestamp(timestamps.value, timestamps.recent);
    owner.writeSynOptions(writer);
    writer.endOptions();
    const fitting = data.subarray(0, Math.max(0, this.tcb.peer.mtu.current(link.mtu) - writer.headerLength));
    writer.put(fitting);
    output.transmit();

    if (this.attempts++ > 0) env.counters.synRetransmissions++;
    this.held = false;
    this.sentAt = env.now;
    this.dataSent = Math.max(this.dataSent, fitting.length);
    const first = this.dataSent > 0 ? Math.max(INITIAL_SYN_RTO, this.tcb.rtt.rto) : this.tcb.rtt.rto;
    const interval = this.tcb.settings.manualSynRetransmit
      ? Infinity
      : Math.min(first * 2 ** this.timeouts, MAX_SYN_INTERVAL);
    this.timer?.arm(Math.min(this.giveUpAt, env.now + interval));
  }

  /** RFC 9293 section 3.10.7.3. Returns true if the segment has established the connection. */
  onSynSentSegment(segment: Segment): boolean {
    const { tcb } = this;
    const hasAck = (segment.flags & ACK) !== 0;
    if (hasAck && !this.acceptable(segment)) {
      sendResetFor(tcb.env, tcb, segment);
    } else if (segment.flags & RST) {
      if (hasAck) tcb.onReset(segment);
    } else if (segment.flags & SYN) {
      this.readSyn(segment);
      if (hasAck) return true;
      tcb.state = 'syn-received';
      this.send();
    }
    return false;
  }

  /** The peer has sent its SYN again: our answer, and whatever followed it, was lost or is still held. */
  onRepeatedSyn(segment: Segment): void {
    const { timestamps, owner } = this.tcb;
    // An echo of the first SYN would make the peer take its own timeout for the round trip.
    if (segment.hasTimestamp && !timestamps.isOutdated(segment)) timestamps.remember(segment.tsValue);
    owner.onRepeat(segment);
    if (this.held || this.tcb.state === 'closed') return;
    this.send();
    this.tcb.sender.recovery.resendAll();
  }

  /** Whether the segment acknowledges our SYN, and nothing that we have not sent. */
  acceptable(segment: Segment): boolean {
    const ack = toOffset(segment.ack, this.tcb.iss, 0);
    return this.attempts > 0 && ack >= 1 && ack <= this.tcb.sender.next + this.dataSent;
  }

  /** `segment` has acknowledged our SYN. */
  finish(segment: Segment): void {
    const { env, sender, rtt, iss } = this.tcb;
    this.close();
    if (this.active) sender.una = sender.next = toOffset(segment.ack, iss, 0);
    rtt.synTimedOut = this.timeouts > 0;
    if (this.attempts !== 1) return;
    const elapsed = env.now - this.sentAt;
    // A converter holds its answer to a SYN with data until the server has answered, so this is only an upper bound.
    if (this.dataSent > 0) rtt.guess(rtt.known ? Math.min(rtt.smoothed, elapsed) : elapsed);
    else this.tcb.sampleRtt(elapsed);
  }

  close(): void {
    this.timer?.dispose();
    this.timer = undefined;
  }

  onTimer(): void {
    const exhausted = !this.active && this.timeouts >= MAX_SYN_ACK_TIMEOUTS;
    if (exhausted || this.tcb.env.now >= this.giveUpAt) return this.tcb.timeOut();
    this.timeouts++;
    this.send();
  }
}
