import { createECDH, type ECDH, hash } from 'node:crypto';
import { u16 } from '../../packet/bytes.ts';
import type { Environment } from '../environment.ts';
import { sameSecret } from '../handshake/keys.ts';
import type { MpCapable } from '../handshake/mp-capable.ts';
import { type ControlStream, ControlType } from './control-stream.ts';

/** Bits 1 and 3 of the draft's mask: the application's TLS key, and an unauthenticated exchange as in tcpcrypt. */
const SCHEME_TLS = 0x8000;
const SCHEME_EXCHANGE = 0x2000;
const MASK_LENGTH = 2;
const CURVE = 'prime256v1';
const SCALAR_LENGTH = 32;
const FINGERPRINT_LENGTH = 8;

/**
 * Settles which keys authenticate further subflows (draft-paasch-mptcp-control-stream section 5). After a token
 * handshake the ends confirm that they derived the same ones. After an ordinary one they replace the keys that
 * crossed in clear by a Diffie-Hellman exchange, which shuts out whoever only listened.
 */
export class KeySelection {
  private exchange: ECDH | undefined;
  private settled = false;

  constructor(
    private readonly env: Pick<Environment, 'counters' | 'randomBytes'>,
    private readonly handshake: MpCapable,
    private readonly control: Pick<ControlStream, 'send'>,
  ) {}

  /** The dialling end offers, and the other selects. */
  offer(): void {
    if (this.handshake.authenticated) this.send(SCHEME_TLS, this.fingerprint());
    else this.send(SCHEME_EXCHANGE, this.publicKey());
  }

  /** Returns whether the former keys have been retired. */
  onMessage(value: Uint8Array): boolean {
    const { active, authenticated } = this.handshake;
    if (this.settled || value.length < MASK_LENGTH) return false;
    this.settled = true;
    const schemes = u16(value, 0);
    const body = value.subarray(MASK_LENGTH);
    if (schemes & SCHEME_TLS && authenticated && sameSecret(body, this.fingerprint())) {
      this.env.counters.keysSelected++;
      if (!active) this.send(SCHEME_TLS, body);
    } else if (schemes & SCHEME_EXCHANGE && !authenticated && (this.exchange || !active) && this.exchangeWith(body)) {
      this.env.counters.keysSelected++;
      return active && this.retireFormerKeys();
    } else if (!active) {
      this.send(0, new Uint8Array(0));
    }
    return false;
  }

  /**
   * The peer has acknowledged our message. The listener honours the former keys until then, when it knows that the
   * other end has the new ones. Returns whether they have been retired.
   */
  onDelivered(): boolean {
    return !this.handshake.active && this.retireFormerKeys();
  }

  private retireFormerKeys(): boolean {
    this.handshake.retireFormerKeys();
    return this.handshake.rekeyed;
  }

  private exchangeWith(peerKey: Uint8Array): boolean {
    const ownKey = this.publicKey();
    try {
      this.handshake.replaceKeys(this.exchange!.computeSecret(peerKey));
    } catch {
      return false;
    } finally {
      this.exchange = undefined;
    }
    if (!this.handshake.active) this.send(SCHEME_EXCHANGE, ownKey);
    return true;
  }

  private publicKey(): Uint8Array {
    if (!this.exchange) {
      const scalar = this.env.randomBytes(SCALAR_LENGTH);
      // Below the curve's order, and not zero.
      scalar[0] = (scalar[0]! & 0x7f) | 0x40;
      this.exchange = createECDH(CURVE);
      this.exchange.setPrivateKey(scalar);
    }
    return this.exchange.getPublicKey(null, 'compressed');
  }

  private fingerprint(): Uint8Array {
    const { localKey, remoteKey, active } = this.handshake;
    const [first, second] = active ? [localKey!, remoteKey!] : [remoteKey!, localKey!];
    return hash('sha256', Buffer.concat([first.secret, second.secret]), 'buffer').subarray(0, FINGERPRINT_LENGTH);
  }

  private send(schemes: number, body: Uint8Array): void {
    this.control.send('key select', ControlType.keySelect, Uint8Array.of(schemes >> 8, schemes, ...body));
  }
}
