import { NO_BYTES } from '../../packet/bytes.ts';
import { encodeMptcpOption, FieldLength, type JoinSyn } from '../../packet/mptcp-option.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Environment } from '../environment.ts';
import type { Fault } from '../fault.ts';
import { type KeyPair, sameSecret, sign } from './keys.ts';
import type { MpCapable } from './mp-capable.ts';

const THIRD_ACK_ATTEMPTS = 5;

/** The MP_JOIN exchange of one subflow, at either end (RFC 8684 section 3.2). It is dropped once it is complete. */
export class Join {
  readonly passive: boolean;
  private readonly nonce: Uint8Array;
  private peerNonce: Uint8Array;
  private readonly newKeys: boolean;
  private chosenKeys: KeyPair | undefined;
  private thirdAcks = 0;

  /** `request` is the peer's, when it is the peer that joins. */
  constructor(
    private readonly env: Pick<Environment, 'randomBytes' | 'counters'>,
    private readonly handshake: Pick<MpCapable, 'version' | 'keyPairs' | 'rekeyed'>,
    request?: JoinSyn,
  ) {
    this.passive = request !== undefined;
    this.nonce = env.randomBytes(FieldLength.nonce);
    this.peerNonce = request?.nonce ?? NO_BYTES;
    this.newKeys = request ? request.newKeys === true : handshake.rekeyed;
  }

  /** Fixed at first use, since the control stream may replace the connection's keys during the exchange. */
  private get keys(): KeyPair {
    return (this.chosenKeys ??= this.handshake.keyPairs.at(this.newKeys ? -1 : 0)!);
  }

  synOption(id: number, backup: boolean): Uint8Array {
    const common = { backup, id, nonce: this.nonce };
    return this.passive
      ? encodeMptcpOption({ type: 'joinSynAck', hmac: this.ownHmac(FieldLength.shortHmac), ...common })
      : encodeMptcpOption({ type: 'joinSyn', token: this.keys.remote.joinToken, newKeys: this.newKeys, ...common });
  }

  /** For every acknowledgment in the state PRE_ESTABLISHED. */
  ackOption(): Uint8Array {
    return encodeMptcpOption({ type: 'joinAck', hmac: this.ownHmac(FieldLength.ackHmac) });
  }

  /** `segment` completes TCP's handshake: it is the SYN+ACK, or the third ACK. */
  authenticate(segment: Segment): Fault | undefined {
    const answer = this.passive ? segment.find('joinAck') : segment.find('joinSynAck');
    if (!answer || (!this.passive && segment.payloadLength > 0)) {
      this.env.counters.joinsStripped++;
      return 'join-stripped';
    }
    if (answer.type === 'joinSynAck') this.peerNonce = answer.nonce;
    const { local, remote } = this.keys;
    const expected = sign(this.handshake.version, remote, local, this.peerNonce, this.nonce);
    if (sameSecret(answer.hmac, expected.subarray(0, answer.hmac.length))) return undefined;
    this.env.counters.joinsBadHmac++;
    return 'protocol-error';
  }

  /** Our third ACK is unanswered. Returns how long to wait after repeating it, or undefined to give up. */
  onTimeout(baseMs: number): number | undefined {
    return ++this.thirdAcks < THIRD_ACK_ATTEMPTS ? baseMs * 2 ** this.thirdAcks : undefined;
  }

  private ownHmac(length: number): Uint8Array {
    const { local, remote } = this.keys;
    return sign(this.handshake.version, local, remote, this.nonce, this.peerNonce).subarray(0, length);
  }
}
