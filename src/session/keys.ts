// The keys that sessions start from. All come from what an enrolment has given already, so nobody joins again.
import { hmac } from './noise.ts';
import { MAC_LENGTH } from './wire.ts';
import { KeyPair } from './x25519.ts';

/** Why a converter will serve a device no more. */
export type Refusal = 'revoked' | 'expired';

/** What an enrolled laptop holds. */
export interface DeviceKeys {
  /** Sixteen hexadecimal digits. */
  readonly id: string;
  /** Shared with the converter. */
  readonly secret: Uint8Array;
  /** The converter's public key. */
  readonly converterKey: Buffer;
}

/** What a converter holds. Every node behind a balancer has the same. */
export interface ConverterKeys {
  readonly keyPair: KeyPair;
  /** For any id, enrolled or not. It must not read the disk. */
  secretOf(device: string): Uint8Array;
  /** Asked only once the peer has shown the device's secret. Undefined if there is no record of it. */
  standingOf(device: string): 'enrolled' | Refusal | undefined;
}

export function converterKeyPair(converterSecret: Uint8Array): KeyPair {
  return KeyPair.fromSecret(hmac(converterSecret, 'plait session static key'));
}

export function presharedKey(deviceSecret: Uint8Array): Buffer {
  return hmac(deviceSecret, 'plait session psk');
}

/** Lets the converter turn an impostor away at the first message. The pre-shared key would do so only at the third. */
export function deviceMac(deviceSecret: Uint8Array, ephemeral: Buffer): Buffer {
  return hmac(deviceSecret, 'plait session device', ephemeral).subarray(0, MAC_LENGTH);
}

/** As WireGuard's mac1. Only enrolled laptops are told the converter's key, so a stranger costs one hash. */
export function initiationMac(converterKey: Buffer, initiation: Buffer): Buffer {
  return hmac(converterKey, 'plait session initiation', initiation).subarray(0, MAC_LENGTH);
}
