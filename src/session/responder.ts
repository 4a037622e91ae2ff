// The converter's end of encrypted tunnels: it answers handshakes, and knows which keys belong to which tunnel.
import { timingSafeEqual } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { Budget } from './budget.ts';
import { Channel } from './channel.ts';
import { Cookies } from './cookies.ts';
import type { Environment } from './environment.ts';
import { type ConverterKeys, deviceMac, initiationMac, presharedKey } from './keys.ts';
import { NoiseResponder } from './noise.ts';
import { Session } from './session.ts';
import { Claim, encodeIndex, encodePacket, Initiation, PacketType, PROLOGUE, readIndex } from './wire.ts';
import { type Verdict, VERDICTS } from './wire.ts';

/** Handshakes a second for senders whose addresses may be forged. Past that, each must first return a cookie. */
export const OPEN_HANDSHAKES = 200;
/** Handshakes a second with a cookie: in all, and for each source. */
export const PROVEN_HANDSHAKES = { total: 800, perSource: 50 };
/** The same for suspects: sources that have lately had one fail. A revoked laptop can make as many as it likes. */
export const SUSPECT_HANDSHAKES = { total: 200, perSource: 50 };
const SUSPECT_FOR_MS = 60_000;
export const MAX_SUSPECTS = 65_536;
/** Answered handshakes that are remembered: those of at least six seconds. */
export const MAX_ANSWERS = 8192;
const ANSWER_LIFE_MS = 30_000;
/** A laptop has one for each link and family, and leaves one behind at each change of network. */
export const MAX_CHANNELS_PER_DEVICE = 64;

export interface ResponderCounters {
  handshakes: number;
  handshakesRefused: number;
  handshakesDeferred: number;
  forged: number;
  replayed: number;
}

/** Where a packet came from. */
export interface Sender {
  /** Its address and port. */
  readonly endpoint: string;
  /** The network that one party can be expected to hold. */
  readonly source: string;
}

/** An answered initiation. A copy of it gets the same response, and costs no more work. */
interface Answer {
  readonly response: Buffer;
  readonly at: number;
  /** Where the response went. Undefined if it went to several places, so that none is proven. */
  endpoint: string | undefined;
  readonly slot: Slot | undefined;
}

/** A session, which has no channel until its keys have been used: an initiation may be a replay. */
interface Slot {
  readonly session: Session;
  readonly device: string;
  readonly tunnelId: string;
  answer: Answer | undefined;
  channel: Channel | undefined;
}

export interface Authentic {
  readonly channel: Channel;
  /** None that was sent later has come. */
  readonly newest: boolean;
  /** On the first use of new keys, the one endpoint that was sent the response. */
  readonly provenAt: string | undefined;
}

export class Responder {
  private readonly slots = new Map<number, Slot>();
  private readonly answers = new LRUCache<string, Answer>({
    max: MAX_ANSWERS,
    dispose: ({ slot }) => {
      if (slot && !slot.channel) this.release(slot.session);
    },
  });
  /** By device, and then by tunnel. */
  private readonly channels = new Map<string, Map<string, Channel>>();
  private readonly cookies: Cookies;
  private readonly openBudget = new Budget(OPEN_HANDSHAKES);
  private readonly provenBudget = new Budget(PROVEN_HANDSHAKES.total, PROVEN_HANDSHAKES.perSource);
  private readonly suspectBudget = new Budget(SUSPECT_HANDSHAKES.total, SUSPECT_HANDSHAKES.perSource);
  /** When each last failed. */
  private readonly suspects = new LRUCache<string, number>({ maxSize: MAX_SUSPECTS, sizeCalculation: () => 1 });

  constructor(
    private readonly environment: Environment,
    private readonly keys: ConverterKeys,
    private readonly counters: ResponderCounters,
    private readonly onClose: (channel: Channel) => void,
  ) {
    this.cookies = new Cookies(environment.randomBytes(32));
  }

  /** How many sets of keys it holds. */
  get size(): number {
    return this.slots.size;
  }

  /** Returns what to send back for an initiation, which is always smaller. */
  answer(packet: Buffer, sender: Sender): Buffer | undefined {
    const mac = packet.subarray(Initiation.mac, Initiation.cookie);
    if (!timingSafeEqual(mac, initiationMac(this.keys.keyPair.publicKey, packet.subarray(0, Initiation.mac)))) {
      return this.forgery();
    }
    const key = mac.toString('latin1');
    const earlier = this.answers.peek(key);
    if (earlier) {
      if (earlier.endpoint !== sender.endpoint) earlier.endpoint = undefined;
      return earlier.response;
    }
    const now = this.environment.now();
    const crowded = !this.openBudget.spend(now);
    if (crowded && !this.cookies.isValid(packet.subarray(Initiation.cookie), mac, sender.endpoint, now)) {
      this.counters.handshakesDeferred++;
      return encodePacket(PacketType.retry, readIndex(packet, 0), this.cookies.issue(mac, sender.endpoint, now));
    }
    if (crowded && !this.budgetOf(sender, now).spend(now, sender.source)) {
      this.counters.handshakesDeferred++;
      return undefined;
    }
    const answer = this.shakeHands(packet, sender);
    // Only a cookie shows that the source is not someone else's.
    if (crowded && !answer?.slot) this.suspects.set(sender.source, now);
    if (answer) this.answers.set(key, answer);
    return answer?.response;
  }

  /** Takes the sealed packet `bytes[start..end]`, and writes its plaintext at `output[at]`. */
  open(bytes: Buffer, start: number, end: number, output: Buffer, at: number): Authentic | 'dropped' | 'unknown' {
    const slot = this.slots.get(readIndex(bytes, start));
    if (!slot) return 'unknown';
    const opened = slot.session.open(bytes, start, end, output, at);
    if (opened === 'forged' || opened === 'replayed') {
      this.counters[opened]++;
      return 'dropped';
    }
    const provenAt = slot.answer?.endpoint;
    const channel = slot.channel ?? this.confirm(slot);
    const isCurrent = channel.noteHeard(slot.session, output[at]!);
    return { channel, newest: opened === 'newest' && isCurrent, provenAt };
  }

  /** Forgets all of a device's keys. Its next handshake tells it why. */
  revoke(device: string): void {
    for (const channel of this.channels.get(device)?.values() ?? []) this.closeChannel(channel);
    this.forgetAnswers(({ slot }) => slot?.device === device);
  }

  /** Forgets the keys that have had their time. */
  expire(): void {
    const now = this.environment.now();
    this.forgetAnswers(({ at }) => now - at > ANSWER_LIFE_MS);
    for (const channel of this.allChannels()) {
      for (const session of channel.takeExpired()) this.release(session);
      if (channel.isEmpty) this.closeChannel(channel);
    }
  }

  close(): void {
    this.answers.clear();
    for (const channel of this.allChannels()) this.closeChannel(channel);
  }

  private budgetOf({ source }: Sender, now: number): Budget {
    return now - (this.suspects.get(source) ?? -Infinity) < SUSPECT_FOR_MS ? this.suspectBudget : this.provenBudget;
  }

  private shakeHands(packet: Buffer, { endpoint }: Sender): Answer | undefined {
    const { environment, keys } = this;
    const noise = NoiseResponder.readFirst(PROLOGUE, keys.keyPair, packet.subarray(Initiation.message, Initiation.mac));
    if (!noise) return this.forgery();
    const device = noise.payload.toString('hex', 0, Claim.tunnel);
    const tunnelId = noise.payload.toString('hex', Claim.tunnel, Claim.mac);
    const secret = keys.secretOf(device);
    if (!timingSafeEqual(noise.payload.subarray(Claim.mac), deviceMac(secret, noise.theirEphemeral))) {
      return this.forgery();
    }
    const standing = keys.standingOf(device);
    this.counters[standing === 'enrolled' ? 'handshakes' : 'handshakesRefused']++;
    if (!standing) return undefined;
    const known = this.channels.get(device)?.has(tunnelId);
    const verdict: Verdict = standing === 'enrolled' ? (known ? 'resumed' : 'opened') : standing;
    const payload = Buffer.of(VERDICTS.indexOf(verdict));
    const second = noise.writeSecond(payload, presharedKey(secret), environment.generateKeyPair());
    const [localIndex, remoteIndex] = [this.freeIndex(), readIndex(packet, 0)];
    const response = encodePacket(PacketType.response, remoteIndex, encodeIndex(localIndex), second.message);
    const answer = { response, at: environment.now(), endpoint };
    if (standing !== 'enrolled') return { ...answer, slot: undefined };
    const session = new Session(environment, second.keys, PacketType.sealedDown, localIndex, remoteIndex);
    const slot: Slot = { session, device, tunnelId, answer: undefined, channel: undefined };
    this.slots.set(localIndex, slot);
    return (slot.answer = { ...answer, slot });
  }

  private forgery(): undefined {
    this.counters.forged++;
    return undefined;
  }

  private freeIndex(): number {
    for (;;) {
      const index = this.environment.randomBytes(4).readInt32BE();
      if (!this.slots.has(index)) return index;
    }
  }

  private confirm(slot: Slot): Channel {
    const { device, tunnelId } = slot;
    const channel = this.channels.get(device)?.get(tunnelId) ?? this.addChannel(device, tunnelId);
    slot.answer = undefined;
    slot.channel = channel;
    for (const session of channel.adopt(slot.session)) this.release(session);
    return channel;
  }

  private addChannel(device: string, tunnelId: string): Channel {
    const siblings = this.channels.get(device) ?? new Map<string, Channel>();
    if (siblings.size >= MAX_CHANNELS_PER_DEVICE) {
      this.closeChannel([...siblings.values()].reduce((a, b) => (a.heardAt <= b.heardAt ? a : b)));
    }
    const channel = new Channel(this.environment, device, tunnelId);
    this.channels.set(device, siblings.set(tunnelId, channel));
    return channel;
  }

  private closeChannel(channel: Channel): void {
    const siblings = this.channels.get(channel.device)!;
    siblings.delete(channel.tunnelId);
    if (siblings.size === 0) this.channels.delete(channel.device);
    for (const session of channel.takeAll()) this.release(session);
    this.onClose(channel);
  }

  private allChannels(): Channel[] {
    return [...this.channels.values()].flatMap((siblings) => [...siblings.values()]);
  }

  private forgetAnswers(isStale: (answer: Answer) => boolean): void {
    const stale = [...this.answers.entries()].filter(([, answer]) => isStale(answer));
    for (const [key] of stale) this.answers.delete(key);
  }

  private release(session: Session): void {
    this.slots.delete(session.localIndex);
    session.destroy();
  }
}
