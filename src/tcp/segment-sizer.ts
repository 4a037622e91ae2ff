import type { Family } from '../packet/address.ts';
import { ipHeaderLength } from '../packet/ip.ts';
import { TCP_HEADER_LENGTH } from '../packet/layout.ts';
import { MAX_OPTION_BYTES } from '../packet/option-kind.ts';
import type { Link } from './link.ts';
import type { PathMtu } from './path-mtu.ts';
import type { Flight } from './scoreboard.ts';

/** How much one connection's segments hold. To find the path's MTU it now and then allows a larger one (RFC 4821). */
export class SegmentSizer {
  private readonly fixedHeaders: number;
  private peerMss = 0;
  private tcpOptionBytes = 0;
  /** The probe in flight: its range, and its packet's size, which is zero if there is none. */
  private probeStart = 0;
  private probeEnd = 0;
  private probeSize = 0;
  /** The largest packet retransmitted since anything was delivered. */
  private largestResent = 0;
  private blackHoleFound = false;

  constructor(
    family: Family,
    private readonly link: Pick<Link, 'mtu'>,
    private readonly path: PathMtu,
    private readonly payload: { readonly dataOptionBytes: number },
  ) {
    this.fixedHeaders = ipHeaderLength(family) + TCP_HEADER_LENGTH;
  }

  /** The payload of a full segment. */
  get size(): number {
    return this.path.current(this.ceiling) - this.headerBytes;
  }

  /** The largest packet that both the link and the peer's MSS allow. */
  get ceiling(): number {
    return Math.min(this.link.mtu, this.peerMss + this.fixedHeaders);
  }

  /** Everything in a data packet but the payload. Options are padded to whole words. */
  private get headerBytes(): number {
    return (
      this.fixedHeaders + Math.min(MAX_OPTION_BYTES, (this.tcpOptionBytes + this.payload.dataOptionBytes + 3) & ~3)
    );
  }

  /** `tcpOptionBytes` is what TCP's own options take in every data segment. */
  agree(peerMss: number, tcpOptionBytes: number): void {
    this.peerMss = peerMss;
    this.tcpOptionBytes = tcpOptionBytes;
  }

  /** The payload of the probe that is due, or zero. */
  probeDue(now: number): number {
    const size = this.probeSize ? 0 : this.path.probeSize(now, this.ceiling);
    return size && size - this.headerBytes;
  }

  onProbeSent(now: number, start: number, end: number): void {
    this.probeStart = start;
    this.probeEnd = end;
    this.probeSize = end - start + this.headerBytes;
    this.path.onProbeSent(now);
  }

  onResent(length: number): void {
    this.largestResent = Math.max(this.largestResent, Math.min(length, this.size) + this.headerBytes);
  }

  onDelivered(flight: Flight, end: number): void {
    this.largestResent = 0;
    if (!this.probeSize || end !== this.probeEnd) return;
    if (!flight.retransmitted) this.path.onProbeDelivered(this.probeSize);
    this.probeSize = 0;
  }

  /** Returns whether the lost flight was the probe, whose loss says nothing of congestion. */
  onLost(now: number, flight: Flight): boolean {
    if (!this.probeSize || flight.start !== this.probeStart) return false;
    if (this.path.onProbeLost(now, this.probeSize)) this.blackHoleFound = true;
    this.probeSize = 0;
    return true;
  }

  /** Retransmissions keep timing out, perhaps because of their size. */
  retreat(): void {
    this.path.retreat(this.largestResent);
    this.largestResent = 0;
  }

  /** True once, after lost probes have shown that large packets vanish without an ICMP error. */
  takeBlackHole(): boolean {
    const found = this.blackHoleFound;
    this.blackHoleFound = false;
    return found;
  }
}
