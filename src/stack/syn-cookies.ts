import type { Environment } from '../mptcp/environment.ts';
import { deriveKey, KEY_LENGTH, type Version } from '../mptcp/handshake/keys.ts';
import { acceptableVersion, capableFlags, type RecoveredHandshake } from '../mptcp/handshake/mp-capable.ts';
import type { ConnectionOptions } from '../mptcp/options.ts';
import { familyOf } from '../packet/address.ts';
import { MAX_WINDOW_FIELD } from '../packet/layout.ts';
import { CapableFlag, encodeMptcpOption } from '../packet/mptcp-option.ts';
import { headerTemplate } from '../packet/segment-writer.ts';
import { ACK, ECE, type Segment, SYN } from '../packet/segment.ts';
import type { Tuple } from '../tcp/environment.ts';
import { agreement, agreeWith, writeSynOptions } from '../tcp/syn-options.ts';
import { timestampAt } from '../tcp/timestamps.ts';
import type { Secrets } from './secrets.ts';

/** A cookie holds in the period in which it was made, and in the next. */
const PERIOD_MS = 60_000;
const MSS_CHOICES = [128, 536, 1220, 1300, 1360, 1400, 1440, 1460] as const;
/** The cookie's low six bits: the MSS choice, the MPTCP version plus one (zero for none), and checksums. */
const FIELD_BITS = 0x3f;
const MSS_BITS = 0x07;
const VERSION_BITS = 0x18;
const VERSION_SHIFT = 3;
const CHECKSUM_BIT = 0x20;
/** The timestamp's low six bits: the window scale (15 for none), SACK, and ECN. */
const NO_SCALE = 15;
const SACK_BIT = 16;
const ECN_BIT = 32;

/** Answers SYNs without keeping state, and without losing MPTCP (RFC 4987, draft-paasch-mptcp-syncookies). */
export class SynCookies {
  private issuedAt = -Infinity;

  constructor(
    private readonly env: Environment,
    private readonly secrets: Secrets,
    private readonly options: ConnectionOptions,
  ) {}

  /** Whether any cookie can still be valid. At other times nobody gets to guess one. */
  get outstanding(): boolean {
    return this.env.now - this.issuedAt < 2 * PERIOD_MS;
  }

  answer(tuple: Tuple, syn: Segment): void {
    const { env, options } = this;
    const { writer } = env;
    const offered = agreeWith(syn, familyOf(tuple.local.address), options.ecn !== false);
    const agreed = syn.hasTimestamp ? offered : agreement(offered.mss, -1, false, false);
    const offer = syn.find('capable');
    const checksums = options.checksums !== 'off' || ((offer?.flags ?? 0) & CapableFlag.checksum) !== 0;
    const period = Math.floor(env.now / PERIOD_MS);
    const key = this.key(tuple, syn.seq, period);
    let version = acceptableVersion(offer, options);
    // RFC 8684 section 3.1: there is no other key to choose if this one's token is taken.
    if (version !== undefined && env.isTokenTaken(deriveKey(version, key).token)) version = undefined;

    const mss = MSS_CHOICES.findLastIndex((choice) => choice <= agreed.mss);
    const fields = mss | (((version ?? -1) + 1) << VERSION_SHIFT) | (checksums ? CHECKSUM_BIT : 0);
    const flags = SYN | ACK | (agreed.ecn ? ECE : 0);
    const template = headerTemplate(tuple.local, tuple.remote, options.hopLimit, options.dscp);
    writer.begin(template, this.cookie(tuple, syn.seq, period, fields), (syn.seq + 1) >>> 0, flags, MAX_WINDOW_FIELD);
    writeSynOptions(writer, tuple.link.mtu, agreed);
    if (syn.hasTimestamp) {
      const bits =
        (agreed.receiveScale ? agreed.sendScale : NO_SCALE) | (agreed.sack ? SACK_BIT : 0) | (agreed.ecn ? ECN_BIT : 0);
      // Rounded down, so that the connection's later timestamps are not older.
      const now = timestampAt(env.now, env.timestampOffset(tuple));
      writer.timestamp(now - ((now - bits) & FIELD_BITS), syn.tsValue);
    }
    if (version !== undefined) {
      writer.put(
        encodeMptcpOption({
          type: 'capable',
          version,
          flags: capableFlags(options, version, checksums),
          senderKey: key,
        }),
      );
    }
    writer.endOptions();
    tuple.link.send(writer.finish());
    this.issuedAt = env.now;
  }

  /** The handshake that this acknowledgment completes, if it returns a cookie of ours. */
  recover(tuple: Tuple, ack: Segment): RecoveredHandshake | undefined {
    const { dss } = ack;
    // If the third ACK and the first data were both lost, a mapping still shows where the sequence began.
    const irs = (ack.seq - (dss.hasMapping && dss.ssn > 0 ? dss.ssn : 1)) >>> 0;
    const iss = (ack.ack - 1) >>> 0;
    const fields = iss & FIELD_BITS;
    const current = Math.floor(this.env.now / PERIOD_MS);
    const period = [current, current - 1].find((candidate) => this.cookie(tuple, irs, candidate, fields) === iss);
    if (period === undefined) return undefined;

    const bits = ack.hasTimestamp ? ack.tsEcho : NO_SCALE;
    const scale = (bits & NO_SCALE) === NO_SCALE ? -1 : bits & NO_SCALE;
    const agreed = agreement(MSS_CHOICES[fields & MSS_BITS]!, scale, (bits & SACK_BIT) !== 0, (bits & ECN_BIT) !== 0);
    const version = ((fields & VERSION_BITS) >> VERSION_SHIFT) - 1;
    if (version < 0) return { iss, irs, agreed };
    const multipath = {
      version: version as Version,
      key: this.key(tuple, irs, period),
      checksums: (fields & CHECKSUM_BIT) !== 0,
    };
    return { iss, irs, agreed, multipath };
  }

  private cookie(tuple: Tuple, irs: number, period: number, fields: number): number {
    return (
      ((this.secrets.digestTuple('cookie', tuple, irs, period, fields).readUInt32BE(0) & ~FIELD_BITS) | fields) >>> 0
    );
  }

  private key(tuple: Tuple, irs: number, period: number): Uint8Array {
    return this.secrets.digestTuple('key', tuple, irs, period).subarray(0, KEY_LENGTH);
  }
}
