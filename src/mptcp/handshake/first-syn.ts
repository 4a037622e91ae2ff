import { copyOf, NO_BYTES } from '../../packet/bytes.ts';
import { OptionKind } from '../../packet/option-kind.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Peer } from '../../tcp/peer.ts';
import type { Connection } from '../connection.ts';
import type { Version } from './keys.ts';
import type { ConnectOptions } from '../options.ts';

/** One repeat may be plain loss; after that each attempt leaves out one more thing that networks object to. */
const FULL_ATTEMPTS = 2;
/** What MSS, SACK-permitted, window scale and timestamps leave of a SYN's option space. */
const SPARE_OPTION_BYTES = 21;
const VERSION_MEMORY_MS = 600_000;
const FAST_OPEN_PAUSE_MS = 600_000;

/** What a dialled connection puts in its SYN, what it leaves out when no answer comes, and what the answer teaches. */
export class FirstSyn {
  /** Undefined if MPTCP is not offered. */
  readonly version: Version | undefined;
  private readonly cookie: Uint8Array | undefined;
  private readonly data: Uint8Array;
  private withoutData = false;
  private withoutMptcp = false;

  constructor(
    private readonly connection: Connection,
    private readonly options: ConnectOptions,
    private readonly peer: Peer,
  ) {
    const { fastOpen, multipath = 1, synData = NO_BYTES } = options;
    const paused = fastOpen === true && connection.env.now < peer.fastOpenAfter;
    if (!paused) this.cookie = fastOpen === true ? (peer.fastOpenCookie ?? NO_BYTES) : fastOpen || undefined;
    this.data = paused || this.cookie?.length === 0 ? NO_BYTES : copyOf(synData, 0, synData.length);
    const remembered = options.tryVersion0 ? this.remembered() : undefined;
    const version = remembered && multipath !== false ? remembered.offer : multipath;
    const fits = (version === 0 ? 12 : 4) + (this.cookie ? this.cookie.length + 2 : 0) <= SPARE_OPTION_BYTES;
    this.version = version !== false && fits ? version : undefined;
  }

  /** Call before `fastOpenOption` for each attempt. */
  prepare(attempt: number): Uint8Array {
    if (attempt >= FULL_ATTEMPTS && !this.options.keepSyn) {
      if (!this.withoutData && (this.data.length > 0 || this.cookie)) this.withoutData = true;
      else if (this.connection.multipath) this.dropMptcp();
    }
    return this.withoutData ? NO_BYTES : this.data;
  }

  fastOpenOption(): Uint8Array {
    const { cookie } = this;
    if (!cookie || this.withoutData || cookie.length + 2 > SPARE_OPTION_BYTES) return NO_BYTES;
    return Uint8Array.of(OptionKind.fastOpen, cookie.length + 2, ...cookie);
  }

  /** `accepted` bytes of the SYN's data were acknowledged. */
  onAnswer(segment: Segment, accepted: number): void {
    const { connection, options, peer } = this;
    const { counters } = connection.env;
    const cookie = segment.fastOpenCookie;
    if (options.fastOpen === true && this.cookie) {
      if (cookie?.length) peer.fastOpenCookie = copyOf(cookie, 0, cookie.length);
      else if (accepted === 0 && (this.withoutData || this.data.length > 0))
        peer.fastOpenAfter = connection.env.now + FAST_OPEN_PAUSE_MS;
    }

    if (this.withoutMptcp) {
      counters.fallbackSynRetries++;
      connection.report('optionsDropped');
    } else if (this.data.length > 0 && accepted === 0) {
      counters.synDataRefused++;
      connection.report(this.withoutData ? 'synDataDropped' : 'synDataRemoved');
    }
    if (!connection.multipath) return;
    const agreed = connection.opening.onSynAck(segment);
    if (options.tryVersion0) this.rememberVersion(agreed);
    if (!agreed) connection.fallback.enter('fallbackNotOffered');
  }

  private dropMptcp(): void {
    this.withoutMptcp = true;
    this.connection.fallback.decline();
  }

  /** RFC 8684 section 3.1: a listener of version 0 ignores a SYN of version 1, so it takes a second try to find out. */
  private rememberVersion(agreed: boolean): void {
    const { connection, options, peer } = this;
    const known = this.remembered();
    const offer = agreed ? connection.opening.version : known ? 1 : 0;
    peer.mptcpVersion = {
      offer,
      port: options.remote.port,
      until: known?.until ?? connection.env.now + VERSION_MEMORY_MS,
    };
  }

  /** Servers on other ports of one address may differ. */
  private remembered(): Peer['mptcpVersion'] {
    const known = this.peer.mptcpVersion;
    return known?.port === this.options.remote.port && this.connection.env.now < known.until ? known : undefined;
  }
}
