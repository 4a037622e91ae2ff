import { type Burst, HEADROOM, PROTOCOL_TCP, segmentBurst } from '../../packet/burst.ts';
import { sumPseudoHeader } from '../../packet/checksum.ts';
import { TCP_HEADER_LENGTH, TcpField } from '../../packet/layout.ts';
import type { SegmentWriter } from '../../packet/segment-writer.ts';
import type { Segment } from '../../packet/segment.ts';
import { AO_BYTES, SegmentAuthenticator } from './authenticator.ts';
import { KeyChain } from './keys.ts';

const BLANK_OPTION = new Uint8Array(AO_BYTES);

/** TCP-AO as one connection or subflow uses it: what it sends is signed, and what it receives has to verify. */
export class Protection {
  private readonly authenticator: SegmentAuthenticator;

  private constructor(
    readonly keys: KeyChain,
    /** A first subflow offers TCP-AO and goes on without it if the peer does. A join has no such choice. */
    readonly optional: boolean,
  ) {
    this.authenticator = new SegmentAuthenticator(keys);
  }

  /** For a connection that we dial. */
  static offer(): Protection {
    return new Protection(new KeyChain(), true);
  }

  /** For a further subflow that we dial. */
  static join(keys: KeyChain): Protection {
    return new Protection(keys, false);
  }

  /** Undefined unless the peer's SYN is signed with one of these keys; for a new connection, with the default key. */
  static answer(syn: Segment, keys = new KeyChain()): Protection | undefined {
    const protection = new Protection(keys, false);
    return protection.verify(syn) ? protection : undefined;
  }

  /** Must come before any other option. */
  reserve(writer: SegmentWriter): void {
    writer.put(BLANK_OPTION);
  }

  /** Each packet has a MAC of its own, so the device cannot do the segmenting. */
  sign(burst: Burst): Burst[] {
    const { ipHeaderLength: tcp, headerLength, segmentSize } = burst;
    return segmentBurst(burst).map((packet) => {
      this.authenticator.sign(packet, tcp, tcp + TCP_HEADER_LENGTH);
      packet.writeUInt16BE(sumPseudoHeader(packet, 0, PROTOCOL_TCP, packet.length - tcp), tcp + TcpField.checksum);
      const bytes = Buffer.concat([Buffer.alloc(HEADROOM), packet]);
      return { bytes, end: bytes.length, ipHeaderLength: tcp, headerLength, segmentSize };
    });
  }

  verify({ bytes, end, optionsStart }: Segment): boolean {
    const packet = Buffer.from(bytes.buffer, bytes.byteOffset, end);
    return this.authenticator.verify(packet, optionsStart - TCP_HEADER_LENGTH);
  }
}
