import { type Capable, CapableFlag, encodeMptcpOption } from '../../packet/mptcp-option.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Agreement } from '../../tcp/syn-options.ts';
import type { Environment } from '../environment.ts';
import { deriveFromToken, deriveKey, type Key, KEY_LENGTH, type KeyPair, sameSecret, type Version } from './keys.ts';
import type { ConnectionOptions, ConnectOptions } from '../options.ts';

/** The version in which to answer a SYN's MP_CAPABLE, or undefined to go on as plain TCP (RFC 8684 section 3.1). */
export function acceptableVersion(offer: Capable | undefined, options: ConnectionOptions): Version | undefined {
  const highest = options.multipath ?? 1;
  if (!offer || highest === false || !isUnderstood(offer)) return undefined;
  const version = Math.min(offer.version, highest) as Version;
  // Version 0 needs the key that only a SYN of version 0 carries.
  return (version === 0) === (offer.senderKey !== undefined) ? version : undefined;
}

export function capableFlags(options: ConnectionOptions, version: Version, checksums: boolean): number {
  const denyJoin = options.denyJoinToFirst && version === 1 ? CapableFlag.denyJoin : 0;
  return CapableFlag.hmac | denyJoin | (checksums ? CapableFlag.checksum : 0);
}

function isUnderstood({ flags }: Capable): boolean {
  return !(flags & CapableFlag.extensible) && (flags & CapableFlag.hmac) !== 0;
}

/** What a SYN cookie has preserved of a handshake. */
export interface RecoveredHandshake {
  readonly iss: number;
  readonly irs: number;
  readonly agreed: Agreement;
  readonly multipath?: { readonly version: Version; readonly key: Uint8Array; readonly checksums: boolean };
}

/** The MP_CAPABLE exchange, and what it settles: whether this is MPTCP at all, the version, the keys and checksums. */
export class MpCapable {
  private inUse = false;
  private chosenVersion: Version = 1;
  private checksummed: boolean;
  private local: Key | undefined;
  private remote: Key | undefined;
  /** Set once both ends use the G flag: the "keys" on the wire are then only tokens. */
  private secret: Uint8Array | undefined;
  private keysReplaced = false;
  /** They hold until the peer is known to have the new ones. */
  private formerKeys: KeyPair | undefined;
  /** Our SYN, or the peer's, has the G flag. */
  private tokensOffered: boolean;
  private joinDenied = false;
  private dataAckHeard = false;
  private dssHeard = false;

  constructor(
    private readonly env: Pick<Environment, 'randomBytes' | 'isTokenTaken'>,
    private readonly options: ConnectionOptions & Pick<ConnectOptions, 'extensions'>,
    readonly active: boolean,
  ) {
    this.checksummed = options.checksums !== 'off';
    this.tokensOffered = this.offeredSecret !== undefined;
  }

  /** MPTCP is offered, or in use. Once abandoned it stays so. */
  get multipath(): boolean {
    return this.inUse;
  }

  get version(): Version {
    return this.chosenVersion;
  }

  get checksums(): boolean {
    return this.checksummed;
  }

  get localKey(): Key | undefined {
    return this.local;
  }

  /** A listener can run without it, if the third ACK was lost; but it cannot be joined. */
  get remoteKey(): Key | undefined {
    return this.remote;
  }

  /** The keys that the peer may be using, those that it surely has first. */
  get keyPairs(): KeyPair[] {
    const { local, remote, formerKeys } = this;
    return local && remote ? [...(formerKeys ? [formerKeys] : []), { local, remote }] : [];
  }

  /** The keys come from a shared secret, and never crossed the wire. */
  get authenticated(): boolean {
    return this.secret !== undefined;
  }

  /** The control stream has replaced the keys. */
  get rekeyed(): boolean {
    return this.keysReplaced;
  }

  /** The peer's C flag. */
  get peerDeniesJoin(): boolean {
    return this.joinDenied;
  }

  /** The peer has shown, with a Data ACK that only our key explains, that it has our key. */
  get keyConfirmed(): boolean {
    return this.dataAckHeard;
  }

  /** The third ACK has to be repeated in every bare acknowledgment, and in the first mapping. */
  get repeatsKeys(): boolean {
    return this.active && !this.dataAckHeard;
  }

  /** A DSS option has crossed the first path, so further subflows may be opened. */
  get dssSeen(): boolean {
    return this.dssHeard;
  }

  private get offeredSecret(): Uint8Array | undefined {
    const { extensions } = this.options;
    return extensions?.use.includes('authentication') ? extensions.secret : undefined;
  }

  /** Makes our key from `bytes`, or else with a token that no other connection has. */
  offer(version: Version, bytes?: Uint8Array): void {
    this.inUse = true;
    this.chosenVersion = version;
    do this.local = deriveKey(version, bytes ?? this.env.randomBytes(KEY_LENGTH));
    while (!bytes && this.env.isTokenTaken(this.local.token));
  }

  /** Takes up what a stateless listener has offered. */
  resume({ version, key, checksums }: NonNullable<RecoveredHandshake['multipath']>): void {
    this.checksummed = checksums;
    this.offer(version, key);
  }

  abandon(): void {
    this.inUse = false;
  }

  /**
   * Answers the G flag of a held SYN, and returns whether it had one. The token starts with `node`, for a balancer to
   * steer joins by.
   */
  selectTokens(secret: Uint8Array, node = 0): boolean {
    const { env } = this;
    if (!this.tokensOffered || this.version === 0) return false;
    this.secret = secret;
    do this.local = deriveFromToken(Uint8Array.of(node >> 8, node, ...env.randomBytes(KEY_LENGTH - 2)), secret, false);
    while (env.isTokenTaken(this.local.token));
    return true;
  }

  replaceKeys(material: Uint8Array): void {
    const [local, remote] = [this.local!, this.remote!];
    this.formerKeys = { local, remote };
    this.local = local.withSecret(material, this.active);
    this.remote = remote.withSecret(material, !this.active);
    this.keysReplaced = true;
  }

  retireFormerKeys(): void {
    this.formerKeys = undefined;
  }

  isOwnToken(joinToken: Uint8Array): boolean {
    return sameSecret(this.local?.joinToken, joinToken);
  }

  /** Whether an MP_FASTCLOSE with this key comes from the peer (RFC 8684 section 3.5). */
  provesClose(key: Uint8Array): boolean {
    return [this.local, this.formerKeys?.local].some((own) => own && sameSecret(key, own.closeProof));
  }

  /** For our SYN or SYN+ACK. */
  synOption(): Uint8Array {
    const keyless = this.active && this.version === 1;
    return this.encode(keyless ? undefined : this.local!.bytes);
  }

  /** For the third ACK, or with a length for the first mapping. */
  ackOption(dataLength?: number, checksum?: number): Uint8Array {
    return this.encode(this.local!.bytes, this.remote!.bytes, dataLength, checksum);
  }

  onSyn(segment: Segment): void {
    const offer = segment.find('capable');
    const version = acceptableVersion(offer, this.options);
    if (!offer || version === undefined) return;
    this.offer(version);
    this.tokensOffered = (offer.flags & CapableFlag.tokens) !== 0;
    this.learn(offer);
  }

  /** Returns whether the peer agrees to MPTCP. */
  onSynAck(segment: Segment): boolean {
    const answer = segment.find('capable');
    if (!answer?.senderKey || answer.receiverKey || answer.version > this.version) return false;
    const tokens = this.tokensOffered && answer.version === 1 && (answer.flags & CapableFlag.tokens) !== 0;
    if (!tokens && !isUnderstood(answer)) return false;
    if (answer.version !== this.version) this.offer(0, this.local!.bytes);
    if (tokens) {
      this.secret = this.offeredSecret;
      this.local = deriveFromToken(this.local!.bytes, this.secret!, true);
    }
    this.tokensOffered = false;
    this.learn(answer);
    return true;
  }

  onThirdAck(option: Capable): 'key-learned' | 'repeat' | 'foreign' {
    if (this.active || !sameSecret(option.receiverKey, this.local!.bytes)) return 'foreign';
    if (this.remote) return sameSecret(option.senderKey, this.remote.bytes) ? 'repeat' : 'foreign';
    this.learn(option);
    return 'key-learned';
  }

  /** Takes the peer's key from elsewhere than the third ACK. Returns whether it was still wanted. */
  assumeKey(senderKey: Uint8Array): boolean {
    if (this.remote || !this.inUse) return false;
    this.learn({ senderKey, flags: 0 });
    return true;
  }

  /** Returns whether this is the first DSS option. */
  onDss(): boolean {
    const first = !this.dssHeard;
    this.dssHeard = true;
    return first;
  }

  /** Returns whether this is the first valid Data ACK. */
  onDataAck(): boolean {
    const first = !this.dataAckHeard;
    this.dataAckHeard = true;
    return first;
  }

  private learn({ senderKey, flags }: Pick<Capable, 'senderKey' | 'flags'>): void {
    this.checksummed ||= (flags & CapableFlag.checksum) !== 0;
    this.joinDenied = this.version === 1 && (flags & CapableFlag.denyJoin) !== 0;
    if (!senderKey) return;
    const { secret } = this;
    this.remote = secret ? deriveFromToken(senderKey, secret, !this.active) : deriveKey(this.version, senderKey);
  }

  private encode(senderKey?: Uint8Array, receiverKey?: Uint8Array, dataLength?: number, checksum?: number): Uint8Array {
    const { version } = this;
    let flags = capableFlags(this.options, version, this.checksummed);
    if (this.secret) flags ^= CapableFlag.hmac | CapableFlag.tokens;
    else if (this.tokensOffered && this.active) flags |= CapableFlag.tokens;
    return encodeMptcpOption({ type: 'capable', version, flags, senderKey, receiverKey, dataLength, checksum });
  }
}
