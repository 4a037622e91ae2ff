import { createECDH, type ECDH, hash } from 'node:crypto';
import { u16 } from '../../packet/bytes.ts';
import type { Connection } from '../connection.ts';
import { sameSecret } from '../handshake/keys.ts';
import { type ControlStream, ControlType } from './control-stream.ts';

/** Bits 1 and 3 of the draft's mask: the application's TLS key, and an unauthenticated exchange as in tcpcrypt. */
const SCHEME_TLS = 0x8000;
const SCHEME_EXCHANGE = 0x2000;
const CURVE = 'prime256v1';

/**
 * Settles which keys authenticate further subflows (draft-paasch-mptcp-control-stream section 5). After a token
 * handshake the ends confirm that they derived the same ones. After an ordinary one they replace the keys that
 * crossed in clear by a Diffie-Hellman exchange, which shuts out whoever only listened.
 */
export class KeySelection {
  private exchange: ECDH | undefined;
  private settled = false;

  constructor(
    private readonly connection: Connection,
    private readonly control: ControlStream,
  ) {}

  /** The dialling end offers, and the other selects. */
  offer(): void {
    if (this.connection.opening.secret) this.send(SCHEME_TLS, this.fingerprint());
    else this.send(SCHEME_EXCHANGE, this.publicKey());
  }

  onMessage(value: Uint8Array): void {
    const { connection } = this;
    const { active, opening, env } = connection;
    if (this.settled || value.length < 2) return;
    this.settled = true;
    const schemes = u16(value, 0);
    const body = value.subarray(2);
    if (schemes & SCHEME_TLS && opening.secret && sameSecret(body, this.fingerprint())) {
      env.counters.keysSelected++;
      if (!active) this.send(SCHEME_TLS, body);
    } else if (schemes & SCHEME_EXCHANGE && !opening.secret && (this.exchange || !active) && this.exchangeWith(body)) {
      env.counters.keysSelected++;
    } else if (!active) {
      this.send(0, new Uint8Array(0));
    }
  }

  private exchangeWith(peerKey: Uint8Array): boolean {
    const { active, opening, addresses } = this.connection;
    const ownKey = this.publicKey();
    try {
      opening.replaceKeys(this.exchange!.computeSecret(peerKey));
    } catch {
      return false;
    } finally {
      this.exchange = undefined;
    }
    const retireOldKeys = (): void => {
      opening.formerKeys = undefined;
      addresses.announceAgain();
    };
    // The listener honours the old keys until it knows that the other end has the new ones.
    if (active) retireOldKeys();
    else this.send(SCHEME_EXCHANGE, ownKey, retireOldKeys);
    return true;
  }

  private publicKey(): Uint8Array {
    if (!this.exchange) {
      const scalar = this.connection.env.randomBytes(32);
      // Below the curve's order, and not zero.
      scalar[0] = (scalar[0]! & 0x7f) | 0x40;
      this.exchange = createECDH(CURVE);
      this.exchange.setPrivateKey(scalar);
    }
    return this.exchange.getPublicKey(null, 'compressed');
  }

  private fingerprint(): Uint8Array {
    const { opening, active } = this.connection;
    const [first, second] = active ? [opening.localKey!, opening.remoteKey!] : [opening.remoteKey!, opening.localKey!];
    return hash('sha256', Buffer.concat([first.secret, second.secret]), 'buffer').subarray(0, 8);
  }

  private send(schemes: number, body: Uint8Array, onDelivered?: () => void): void {
    this.control.send('key select', ControlType.keySelect, Uint8Array.of(schemes >> 8, schemes, ...body), onDelivered);
  }
}
