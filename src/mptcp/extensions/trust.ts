import { addressBytes } from '../../packet/address.ts';
import { type AddressTrust, encodeMptcpOption } from '../../packet/mptcp-option.ts';
import type { MptcpCounters } from '../counters.ts';
import { type Key, sameSecret, sign } from '../handshake/keys.ts';
import type { MpCapable } from '../handshake/mp-capable.ts';
import type { Signals } from '../paths/signals.ts';
import type { Subflow } from '../subflow.ts';

/**
 * The Trusted Path Binding Table of draft-hewu-mptcp-trust: which subflows have validated source addresses at both
 * ends. Addresses are known by their IDs, since a NAT changes them, and an entry lasts until its ID is removed.
 */
export class TrustTable {
  private remoteIds: readonly number[] = [];

  constructor(
    private readonly counters: MptcpCounters,
    private readonly handshake: Pick<MpCapable, 'keyPairs'>,
    private readonly signals: Pick<Signals, 'send' | 'cancel'>,
  ) {}

  trusts(subflow: Subflow): boolean {
    return this.isLocalTrusted(subflow) && this.remoteIds.includes(subflow.remoteId);
  }

  /** From the T flag of ADD_ADDR, or from REMOVE_ADDR. */
  setRemote(id: number, trusted: boolean): void {
    this.remoteIds = this.remoteIds.filter((known) => known !== id).concat(trusted ? [id] : []);
  }

  /** Says that our end of a subflow is trusted, which also asks about the other end (section 3.2). */
  declare(subflow: Subflow): void {
    if (subflow.path?.trusted) this.send(subflow, undefined);
  }

  onOption(option: AddressTrust, subflow: Subflow): void {
    const { handshake, counters, signals } = this;
    const asked = option.echo ? subflow.local.address : undefined;
    const signed = handshake.keyPairs.some(({ local, remote }) =>
      sameSecret(option.hmac, hmacOf(remote, local, option, asked)),
    );
    if (!signed || option.id !== subflow.remoteId) {
      counters.addressesBadHmac++;
      return;
    }
    this.setRemote(option.id, true);
    if (option.echo) signals.cancel(`trust ${subflow.localId}`);
    else if (this.isLocalTrusted(subflow)) this.send(subflow, option.address);
  }

  /** A listener that agrees to the extension vouches for all of its own addresses. */
  private isLocalTrusted({ path }: Subflow): boolean {
    return path ? path.trusted === true : true;
  }

  private send(subflow: Subflow, asked: string | undefined): void {
    const { handshake, signals } = this;
    const { local, remote } = handshake.keyPairs[0]!;
    const fields = {
      type: 'addressTrust',
      echo: asked !== undefined,
      id: subflow.localId,
      address: subflow.local.address,
    } as const;
    const option = encodeMptcpOption({ ...fields, hmac: hmacOf(local, remote, fields, asked) });
    signals.send(`trust ${fields.echo ? subflow.remoteId : subflow.localId}`, option, {
      subflow,
      attempts: fields.echo ? 1 : undefined,
    });
  }
}

/** An answer also covers the address that asked. */
function hmacOf(
  sender: Key,
  receiver: Key,
  { id, address }: { id: number; address: string },
  asked: string | undefined,
): Uint8Array {
  const message = [
    Buffer.from('trust'),
    Uint8Array.of(id),
    ...(asked ? [addressBytes(asked)] : []),
    addressBytes(address),
  ];
  return sign(1, sender, receiver, ...message).subarray(-8);
}
