import { NO_BYTES } from '../../packet/bytes.ts';
import { encodeMptcpOption, type JoinSyn, ResetReason } from '../../packet/mptcp-option.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Timer } from '../../tcp/environment.ts';
import { type KeyPair, sameSecret, sign } from './keys.ts';
import type { Subflow } from '../subflow.ts';

const NONCE_LENGTH = 4;
const THIRD_ACK_ATTEMPTS = 5;

/** The MP_JOIN exchange of one subflow, at either end (RFC 8684 section 3.2). */
export class Join {
  /** The exchange is complete, and the subflow may carry data. */
  done = false;
  /** Called once, when the exchange has ended one way or the other. */
  onSettled: (() => void) | undefined;
  private readonly passive: boolean;
  private nonce: Uint8Array;
  private peerNonce: Uint8Array | undefined;
  private readonly newKeys: boolean;
  private chosenKeys: KeyPair | undefined;
  private thirdAcks = 0;
  private timer: Timer | undefined;

  /** `request` is the peer's, when it is the peer that joins. */
  constructor(
    private readonly subflow: Subflow,
    request?: JoinSyn,
  ) {
    this.passive = request !== undefined;
    this.nonce = subflow.connection.env.randomBytes(NONCE_LENGTH);
    this.peerNonce = request?.nonce;
    this.newKeys = request ? request.newKeys === true : subflow.connection.opening.rekeyed;
  }

  /** Fixed at first use, since the control stream may replace the connection's keys during the exchange. */
  private get keys(): KeyPair {
    return (this.chosenKeys ??= this.subflow.connection.opening.keyPairs.at(this.newKeys ? -1 : 0)!);
  }

  synOption(): Uint8Array {
    const { nonce, subflow } = this;
    const common = { backup: subflow.announcedBackup, id: subflow.localId, nonce };
    if (this.passive) return encodeMptcpOption({ type: 'joinSynAck', hmac: this.ownHmac().subarray(0, 8), ...common });
    return encodeMptcpOption({ type: 'joinSyn', token: this.keys.remote.joinToken, newKeys: this.newKeys, ...common });
  }

  /** For every acknowledgment in the state PRE_ESTABLISHED. */
  ackOption(): Uint8Array {
    return encodeMptcpOption({ type: 'joinAck', hmac: this.ownHmac().subarray(0, 20) });
  }

  /** `segment` completes TCP's handshake: it is the SYN+ACK, or the third ACK. */
  onEstablished(segment: Segment): void {
    const { subflow } = this;
    const { env, fallback } = subflow.connection;
    const answer = this.passive ? segment.find('joinAck') : segment.find('joinSynAck');
    if (!answer || (!this.passive && segment.payloadLength > 0)) {
      env.counters.joinsStripped++;
      return subflow.resetAsMeddled('optionsStripped');
    }
    if (answer.type === 'joinSynAck') {
      this.peerNonce = answer.nonce;
      subflow.remoteId = answer.id;
      subflow.peerBackup = answer.backup;
    }
    if (!sameSecret(answer.hmac, this.peerHmac().subarray(0, answer.hmac.length))) {
      env.counters.joinsBadHmac++;
      return subflow.reset(ResetReason.protocolError);
    }
    fallback.forbid();
    if (this.passive) return this.complete();
    this.timer = env.timer({ onTimer: () => this.repeatThirdAck() });
    this.timer.arm(env.now + subflow.tcb.liveness.stallTimeout);
  }

  complete(): void {
    this.done = true;
    this.close();
    this.nonce = NO_BYTES;
    this.peerNonce = this.chosenKeys = this.timer = undefined;
    this.subflow.connection.onJoined(this.subflow);
  }

  close(): void {
    const { onSettled } = this;
    this.onSettled = undefined;
    this.timer?.dispose();
    onSettled?.();
  }

  private repeatThirdAck(): void {
    const { tcb } = this.subflow;
    if (++this.thirdAcks === THIRD_ACK_ATTEMPTS) return this.subflow.reset(ResetReason.unspecified);
    tcb.sendAck();
    this.timer!.arm(this.subflow.connection.env.now + tcb.liveness.stallTimeout * 2 ** this.thirdAcks);
  }

  private ownHmac(): Buffer {
    return sign(
      this.subflow.connection.opening.version,
      this.keys.local,
      this.keys.remote,
      this.nonce,
      this.peerNonce!,
    );
  }

  private peerHmac(): Buffer {
    return sign(
      this.subflow.connection.opening.version,
      this.keys.remote,
      this.keys.local,
      this.peerNonce!,
      this.nonce,
    );
  }
}
