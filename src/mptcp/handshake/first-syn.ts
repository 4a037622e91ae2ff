import { copyOf, NO_BYTES } from '../../packet/bytes.ts';
import { OptionKind, OptionLength } from '../../packet/option-kind.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Peer } from '../../tcp/peer.ts';
import type { Environment } from '../environment.ts';
import type { Version } from './keys.ts';
import type { ConnectOptions } from '../options.ts';
import type { Interference } from '../stream.ts';

/** One repeat may be plain loss; after that each attempt leaves out one more thing that networks object to. */
const FULL_ATTEMPTS = 2;
/** What MSS, SACK-permitted, window scale and timestamps leave of a SYN's option space. */
const SPARE_OPTION_BYTES = 21;
/** MP_CAPABLE in a SYN, by version. */
const CAPABLE_LENGTHS = [12, 4] as const;
const VERSION_MEMORY_MS = 600_000;
const FAST_OPEN_PAUSE_MS = 600_000;

/** What a dialled connection puts in its SYN, what it leaves out when no answer comes, and what the answer teaches. */
export class FirstSyn {
  /** Undefined if MPTCP is not offered. */
  readonly version: Version | undefined;
  private readonly cookie: Uint8Array | undefined;
  private readonly data: Uint8Array;
  private withoutData = false;
  private mptcpDropped = false;

  constructor(
    private readonly env: Pick<Environment, 'now' | 'counters'>,
    private readonly options: ConnectOptions,
    private readonly peer: Peer,
  ) {
    const { fastOpen, multipath = 1, synData = NO_BYTES } = options;
    const paused = fastOpen === true && env.now < peer.fastOpenAfter;
    if (!paused) this.cookie = fastOpen === true ? (peer.fastOpenCookie ?? NO_BYTES) : fastOpen || undefined;
    this.data = paused || this.cookie?.length === 0 ? NO_BYTES : copyOf(synData, 0, synData.length);
    const remembered = options.tryVersion0 ? this.remembered() : undefined;
    const version = remembered && multipath !== false ? remembered.offer : multipath;
    const room = SPARE_OPTION_BYTES - (this.cookie ? this.cookie.length + OptionLength.header : 0);
    this.version = version !== false && CAPABLE_LENGTHS[version] <= room ? version : undefined;
  }

  /** The SYN has gone unanswered so often that it no longer offers MPTCP. */
  get withoutMptcp(): boolean {
    return this.mptcpDropped;
  }

  /** Decides what this attempt leaves out, and returns its data. */
  prepare(attempt: number, multipath: boolean): Uint8Array {
    if (attempt >= FULL_ATTEMPTS && !this.options.keepSyn) {
      if (!this.withoutData && (this.data.length > 0 || this.cookie)) this.withoutData = true;
      else if (multipath) this.mptcpDropped = true;
    }
    return this.withoutData ? NO_BYTES : this.data;
  }

  fastOpenOption(): Uint8Array {
    const { cookie } = this;
    if (!cookie || this.withoutData || cookie.length + OptionLength.header > SPARE_OPTION_BYTES) return NO_BYTES;
    return Uint8Array.of(OptionKind.fastOpen, cookie.length + OptionLength.header, ...cookie);
  }

  /** `accepted` bytes of the SYN's data were acknowledged. */
  onAnswer(segment: Segment, accepted: number): Interference | undefined {
    const { env, options, peer } = this;
    const cookie = segment.fastOpenCookie;
    if (options.fastOpen === true && this.cookie) {
      if (cookie?.length) peer.fastOpenCookie = copyOf(cookie, 0, cookie.length);
      else if (accepted === 0 && (this.withoutData || this.data.length > 0))
        peer.fastOpenAfter = env.now + FAST_OPEN_PAUSE_MS;
    }

    if (this.mptcpDropped) {
      env.counters.fallbackSynRetries++;
      return 'optionsDropped';
    }
    if (this.data.length === 0 || accepted > 0) return undefined;
    env.counters.synDataRefused++;
    return this.withoutData ? 'synDataDropped' : 'synDataRemoved';
  }

  /** RFC 8684 section 3.1: a listener of version 0 ignores a SYN of version 1, so it takes a second try to find out. */
  rememberVersion(agreed: Version | undefined): void {
    const { env, options, peer } = this;
    if (!options.tryVersion0) return;
    const known = this.remembered();
    const until = known?.until ?? env.now + VERSION_MEMORY_MS;
    peer.mptcpVersion = { offer: agreed ?? (known ? 1 : 0), port: options.remote.port, until };
  }

  /** Servers on other ports of one address may differ. */
  private remembered(): Peer['mptcpVersion'] {
    const known = this.peer.mptcpVersion;
    return known?.port === this.options.remote.port && this.env.now < known.until ? known : undefined;
  }
}
