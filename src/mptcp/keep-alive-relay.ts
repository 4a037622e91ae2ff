// Carries keep-alives across relays, so that an application's own settings decide when its server counts as gone.
//
// A relay's TCP answers probes whatever has become of the server. So between relays a keep-alive has the garbage
// octet of RFC 9293 section 3.8.4, which plain probes lack. From the dialling end it asks for the far end to be probed,
// and from the listening end it tells whether that answers. To any other peer it is an ordinary keep-alive.
import type { Segment } from '../packet/segment.ts';

export const KeepAliveOctet = { ordinary: 0, farEndSilent: 0xff } as const;

/** For a segment whose data had all come already. Undefined if it is a retransmission, which has a mapping. */
export function garbageOctetOf(segment: Segment): number | undefined {
  const mapped = segment.dss.hasMapping || segment.find('capable')?.dataLength !== undefined;
  return segment.payloadLength === 1 && !mapped ? segment.bytes[segment.start] : undefined;
}

/** Only a report makes a far end count as silent, so a lost one, or a peer that sends none, costs no connection. */
export class KeepAliveRelay {
  private asked = false;
  private ownSilent = false;
  private peersSilent = false;

  /** The connection that this one is relayed to does not answer. */
  get ownFarEndSilent(): boolean {
    return this.ownSilent;
  }

  get peersFarEndSilent(): boolean {
    return this.peersSilent;
  }

  /** Returns the octet to tell the peer, if it wants to know. */
  setOwnFarEnd(silent: boolean): number | undefined {
    const changed = silent !== this.ownSilent;
    this.ownSilent = silent;
    if (!changed || !this.asked) return undefined;
    return silent ? KeepAliveOctet.farEndSilent : KeepAliveOctet.ordinary;
  }

  /** Returns the octet to answer with, if the acknowledgment does not say all. */
  onRequest(): number | undefined {
    this.asked = true;
    return this.ownSilent ? KeepAliveOctet.farEndSilent : undefined;
  }

  /** A report holds until the next request, whose answer repeats it. */
  onRequestSent(): void {
    this.asked = true;
    this.peersSilent = false;
  }

  onReport(octet: number): void {
    this.peersSilent = this.asked && octet === KeepAliveOctet.farEndSilent;
  }
}
