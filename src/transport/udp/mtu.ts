import type { Clock } from '../../session/environment.ts';
import { HEADER_LENGTH, outerLength, SEALING_OVERHEAD, UDP_HEADER } from './wire.ts';

/** Sizes that real paths have: PPPoE, tunnels, cellular cores, IPv6's minimum, and RFC 1191's below that. */
const PLATEAUS = [1500, 1492, 1480, 1460, 1440, 1420, 1400, 1380, 1340, 1280, 1006, 576];
/** Passes whole nearly everywhere, for a socket that cannot forbid fragments. */
const SAFE_MTU = 1280;
/** RFC 1191 section 6.3. */
const RETRY_AFTER_MS = 600_000;

/**
 * The largest inner packet that fits a datagram. ICMP errors reach the system, not the stack, and show here as sends
 * refused for their size. Where no error comes, the stack's own probing finds the size.
 */
export class TunnelMtu {
  private readonly ceiling: number;
  private readonly overhead: number;
  private outer: number;
  private loweredAt = 0;

  constructor(
    private readonly clock: Clock,
    deviceMtu: number,
    dontFragment: boolean,
    encrypted: boolean,
  ) {
    this.overhead = UDP_HEADER + HEADER_LENGTH + (encrypted ? SEALING_OVERHEAD : 0);
    this.ceiling = this.outer = Math.min(deviceMtu, dontFragment ? PLATEAUS[0]! : SAFE_MTU);
  }

  /** The outer IP header takes the place of the inner one, which is not sent. */
  get inner(): number {
    if (this.outer < this.ceiling && this.clock.now() - this.loweredAt > RETRY_AFTER_MS) this.outer = this.ceiling;
    return this.outer - this.overhead;
  }

  /** The system refused a datagram of this size to this address. */
  lower(datagramSize: number, address: string): void {
    const refused = datagramSize + outerLength(address);
    this.outer = Math.min(this.outer, PLATEAUS.find((size) => size < refused) ?? this.outer);
    this.loweredAt = this.clock.now();
  }
}
