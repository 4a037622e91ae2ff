// What an agent shows before a converter sends to it freely: that it receives at its address, by returning a cookie,
// and that the tunnel is its own, by signing that cookie with the key from which the identifier was made.
import { createHash, createPublicKey, generateKeyPairSync, sign, verify } from 'node:crypto';
import { COOKIE_LENGTH, ID_LENGTH, PUBLIC_KEY_LENGTH } from './wire.ts';

/** The agent's secret for one tunnel. */
export class TunnelKey {
  private readonly pair = generateKeyPairSync('ed25519');
  private readonly publicKey = this.pair.publicKey.export({ format: 'der', type: 'spki' }).subarray(-PUBLIC_KEY_LENGTH);
  readonly id = idOf(this.publicKey);

  /** The body of a proof. */
  prove(cookie: Buffer): Buffer {
    return Buffer.concat([cookie, this.publicKey, sign(null, cookie, this.pair.privateKey)]);
  }
}

function idOf(publicKey: Buffer): Buffer {
  return createHash('sha256').update(publicKey).digest().subarray(0, ID_LENGTH);
}

export function provesOwnership(id: Buffer, proof: Buffer): boolean {
  const publicKey = proof.subarray(COOKIE_LENGTH, COOKIE_LENGTH + PUBLIC_KEY_LENGTH);
  if (!idOf(publicKey).equals(id)) return false;
  const key = createPublicKey({
    format: 'jwk',
    key: { kty: 'OKP', crv: 'Ed25519', x: publicKey.toString('base64url') },
  });
  return verify(null, proof.subarray(0, COOKIE_LENGTH), key, proof.subarray(COOKIE_LENGTH + PUBLIC_KEY_LENGTH));
}
