import { type Capable, CapableFlag, encodeMptcpOption } from '../../packet/mptcp-option.ts';
import type { Segment } from '../../packet/segment.ts';
import type { Connection } from '../connection.ts';
import { DataSpace } from '../data-space.ts';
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

/** The MP_CAPABLE exchange, and what it settles: the version, the keys and checksums. */
export class Opening {
  version: Version = 1;
  checksums: boolean;
  localKey: Key | undefined;
  /** A listener can run without it, if the third ACK was lost; but it cannot be joined. */
  remoteKey: Key | undefined;
  /** Set once both ends use the G flag: the "keys" on the wire are then only tokens. */
  secret: Uint8Array | undefined;
  /** The control stream has replaced the keys. The former ones hold until the peer is known to have the new. */
  rekeyed = false;
  formerKeys: KeyPair | undefined;
  /** Our SYN, or the peer's, has the G flag. */
  private tokensOffered = false;
  /** The peer's C flag. */
  peerDeniesJoin = false;
  /** The peer has shown, with a Data ACK that only our key explains, that it has our key. */
  keyConfirmed = false;
  /** A DSS option has crossed the first path, so further subflows may be opened. */
  dssSeen = false;

  constructor(private readonly connection: Connection) {
    this.checksums = connection.options.checksums !== 'off';
    this.tokensOffered = this.offeredSecret !== undefined;
  }

  /** The keys that the peer may be using, those that it surely has first. */
  get keyPairs(): KeyPair[] {
    const { localKey: local, remoteKey: remote, formerKeys } = this;
    return local && remote ? [...(formerKeys ? [formerKeys] : []), { local, remote }] : [];
  }

  private get offeredSecret(): Uint8Array | undefined {
    const { extensions }: Partial<ConnectOptions> = this.connection.options;
    return extensions?.use.includes('authentication') ? extensions.secret : undefined;
  }

  /** The third ACK has to be repeated in every bare acknowledgment, and in the first mapping. */
  get repeating(): boolean {
    return this.connection.active && !this.keyConfirmed;
  }

  /** Makes our key, with a token that no other connection has. A stateless listener has made it already. */
  chooseKey(version: Version, bytes?: Uint8Array): void {
    const { env } = this.connection;
    this.forgetToken();
    this.version = version;
    let key = deriveKey(version, bytes ?? env.randomBytes(KEY_LENGTH));
    while (!bytes && env.tokens.has(key.token)) key = deriveKey(version, env.randomBytes(KEY_LENGTH));
    this.register(key);
  }

  /** Answers the G flag of a held SYN, if it had one. The token starts with `node`, for a balancer to steer joins by. */
  selectTokens(secret: Uint8Array, node = 0): void {
    const { env, sender } = this.connection;
    if (!this.tokensOffered || this.version === 0) return;
    this.forgetToken();
    this.secret = secret;
    let key: Key;
    do key = deriveFromToken(Uint8Array.of(node >> 8, node, ...env.randomBytes(KEY_LENGTH - 2)), secret, false);
    while (env.tokens.has(key.token));
    this.register(key);
    sender.start(0);
  }

  replaceKeys(material: Uint8Array): void {
    const { active } = this.connection;
    const [local, remote] = [this.localKey!, this.remoteKey!];
    this.formerKeys = { local, remote };
    this.localKey = local.withSecret(material, active);
    this.remoteKey = remote.withSecret(material, !active);
    this.rekeyed = true;
  }

  forgetToken(): void {
    const { tokens } = this.connection.env;
    if (this.localKey && tokens.get(this.localKey.token) === this.connection) tokens.delete(this.localKey.token);
  }

  /** For our SYN or SYN+ACK. */
  synOption(): Uint8Array {
    const keyless = this.connection.active && this.version === 1;
    return this.encode(keyless ? undefined : this.localKey!.bytes);
  }

  /** For the third ACK, or with a length for the first mapping. */
  ackOption(dataLength?: number, checksum?: number): Uint8Array {
    return this.encode(this.localKey!.bytes, this.remoteKey!.bytes, dataLength, checksum);
  }

  /** Reads the peer's SYN. Returns whether the connection goes on as MPTCP. */
  onSyn(segment: Segment): boolean {
    const offer = segment.find('capable');
    const version = acceptableVersion(offer, this.connection.options);
    if (!offer || version === undefined) return false;
    this.chooseKey(version);
    this.tokensOffered = (offer.flags & CapableFlag.tokens) !== 0;
    this.learn(offer);
    return true;
  }

  /** Reads the peer's SYN+ACK. Returns whether the connection goes on as MPTCP. */
  onSynAck(segment: Segment): boolean {
    const answer = segment.find('capable');
    if (!answer?.senderKey || answer.receiverKey || answer.version > this.version) return false;
    const tokens = this.tokensOffered && answer.version === 1 && (answer.flags & CapableFlag.tokens) !== 0;
    if (!tokens && !isUnderstood(answer)) return false;
    if (answer.version !== this.version) this.chooseKey(0, this.localKey!.bytes);
    if (tokens) {
      this.forgetToken();
      this.secret = this.offeredSecret;
      this.register(deriveFromToken(this.localKey!.bytes, this.secret!, true));
    }
    this.tokensOffered = false;
    this.learn(answer);
    return true;
  }

  /** Reads a third ACK, or its repetition. Returns whether it is ours. */
  onThirdAck(option: Capable): boolean {
    if (this.connection.active || !sameSecret(option.receiverKey, this.localKey!.bytes)) return false;
    if (this.remoteKey) return sameSecret(option.senderKey, this.remoteKey.bytes);
    this.learn(option);
    this.connection.onKeyLearned();
    return true;
  }

  /** Takes the peer's key from elsewhere than the third ACK. */
  assumeKey(senderKey: Uint8Array): void {
    if (this.remoteKey || !this.connection.multipath) return;
    this.learn({ senderKey, flags: 0 });
    this.connection.onKeyLearned();
  }

  private register(key: Key): void {
    const { tokens } = this.connection.env;
    this.localKey = key;
    if (!tokens.has(key.token)) tokens.set(key.token, this.connection);
  }

  private learn({ senderKey, flags }: Pick<Capable, 'senderKey' | 'flags'>): void {
    const { receiver, active } = this.connection;
    this.checksums ||= (flags & CapableFlag.checksum) !== 0;
    this.peerDeniesJoin = this.version === 1 && (flags & CapableFlag.denyJoin) !== 0;
    if (!senderKey) return;
    this.remoteKey = this.secret
      ? deriveFromToken(senderKey, this.secret, !active)
      : deriveKey(this.version, senderKey);
    // The SYN takes the first number, and its data takes none (RFC 8684 appendix B.2).
    receiver.space = new DataSpace(this.remoteKey.idsn, receiver.origin - 1);
  }

  private encode(senderKey?: Uint8Array, receiverKey?: Uint8Array, dataLength?: number, checksum?: number): Uint8Array {
    const { version, checksums, connection } = this;
    let flags = capableFlags(connection.options, version, checksums);
    if (this.secret) flags ^= CapableFlag.hmac | CapableFlag.tokens;
    else if (this.tokensOffered && connection.active) flags |= CapableFlag.tokens;
    return encodeMptcpOption({ type: 'capable', version, flags, senderKey, receiverKey, dataLength, checksum });
  }
}
