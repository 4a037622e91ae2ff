// The agent's end of one encrypted tunnel: it keeps a session ready, and replaces it when it is old or forgotten.
import { Alarm, type Environment } from './environment.ts';
import { type DeviceKeys, deviceMac, initiationMac, presharedKey, type Refusal } from './keys.ts';
import { NoiseInitiator } from './noise.ts';
import { OVERLAP_MS, Session } from './session.ts';
import { CHALLENGE_LENGTH, Control, COOKIE_LENGTH, encodePacket, FIRST_CARRIED, Initiation } from './wire.ts';
import { PacketType, PROLOGUE, readIndex, readPacketType, Response, Retry, Sealed } from './wire.ts';
import { TUNNEL_ID_LENGTH, VERDICTS } from './wire.ts';

/** The wait after each sending of an initiation. After the last, only new traffic starts another handshake. */
const INITIATION_WAITS_MS = [400, 600, 1000, 1000, 1000];
/** `unknown` cannot be authenticated, so it starts a handshake no more often than this. */
const MIN_HANDSHAKE_INTERVAL_MS = 200;
/** Sending after this much silence, we ask whether the converter still hears us. */
const QUIET_MS = 1000;
const PINGS = 3;
const PING_INTERVAL_MS = 400;
/** After this much silence a NAT may have forgotten us. The ping then pays for the first answers to the new port. */
const REBINDING_AFTER_MS = 20_000;
const REBINDING_PADDING = 400;
/** Handshakes in a row whose keys were never heard in use. */
const MAX_UNCONFIRMED = 3;

export interface InitiatorCounters {
  udpHandshakes: number;
  udpForged: number;
  udpReplayed: number;
}

export interface InitiatorEvents {
  /** `earlier` counts the sendings of it that have had no answer. */
  sendInitiation(packet: Buffer, earlier: number): void;
  sendSealed(packet: Buffer): void;
  /** There are new keys, and `onReady` follows. It comes while the response is being received. */
  onResponse(): void;
  /** `forgotten`: the converter has lost the tunnel that earlier keys served. */
  onReady(forgotten: boolean): void;
  /** Pings have had no answer, and a handshake follows. `confirmed`: the keys had worked before. */
  onSilence(confirmed: boolean): void;
  /** A handshake has had no answer. */
  onUnanswered(): void;
  onRefused(refusal: Refusal): void;
}

interface Handshake {
  readonly noise: NoiseInitiator;
  readonly index: number;
  readonly packet: Buffer;
  sendings: number;
  mayRetry: boolean;
}

export class Initiator {
  /** It lasts through changes of keys, and never travels in clear. */
  private readonly tunnelId: Buffer;
  /** The first is the one to send with. */
  private sessions: Session[] = [];
  private handshake: Handshake | undefined;
  private handshakeAt = -Infinity;
  private heardAt = -Infinity;
  private unconfirmed = 0;
  private readonly answerAlarm: Alarm;
  private readonly rekeyAlarm: Alarm;
  private readonly overlapAlarm: Alarm;
  private closed = false;

  constructor(
    private readonly environment: Environment,
    private readonly keys: DeviceKeys,
    private readonly counters: InitiatorCounters,
    private readonly events: InitiatorEvents,
  ) {
    this.tunnelId = environment.randomBytes(TUNNEL_ID_LENGTH);
    this.answerAlarm = new Alarm(environment);
    this.rekeyAlarm = new Alarm(environment);
    this.overlapAlarm = new Alarm(environment);
  }

  /** Whether it has keys to send with. */
  get ready(): boolean {
    return this.sessions[0]?.isUsable(this.environment.now()) ?? false;
  }

  /** Whether it has neither keys nor a handshake under way. */
  get idle(): boolean {
    return !this.handshake && this.sessions.length === 0;
  }

  /** Call before each burst. Without a session there is a handshake under way, and the burst must wait. */
  sessionForSending(): Session | undefined {
    const now = this.environment.now();
    const [session] = this.sessions;
    if (!session?.isUsable(now)) {
      this.shakeHands();
      return undefined;
    }
    this.noteUse(session, now);
    if (session.isDue(now)) this.shakeHands();
    else this.pingIfQuiet(now);
    return session;
  }

  /** Makes sure of keys that the converter knows. It forgets them while the laptop sleeps, and when it restarts. */
  prepare(): void {
    if (!this.ready) this.shakeHands();
    else this.pingIfQuiet(this.environment.now());
  }

  /**
   * Keeps a NAT's mapping. It is as large as the challenge that a new mapping would draw. With `wantsAnswer` it also
   * finds out whether the converter can still reach us, which an end that only receives would never learn.
   */
  keepAlive(wantsAnswer: boolean): void {
    if (!this.ready) this.shakeHands();
    else if (wantsAnswer && !this.answerAlarm.isSet) this.ping(PINGS);
    else this.sendControl(Control.keepAlive, new Uint8Array(CHALLENGE_LENGTH));
  }

  /** Starts a handshake unless one is under way. The present keys serve until it is over. */
  shakeHands(): void {
    if (this.handshake || this.closed) return;
    const { environment, keys } = this;
    const ephemeral = environment.generateKeyPair();
    const noise = new NoiseInitiator(PROLOGUE, keys.converterKey, ephemeral);
    const claim = [Buffer.from(keys.id, 'hex'), this.tunnelId, deviceMac(keys.secret, ephemeral.publicKey)];
    const message = noise.writeFirst(Buffer.concat(claim));
    if (!message) return;
    const index = environment.randomBytes(4).readInt32BE();
    const head = encodePacket(PacketType.initiation, index, message);
    const packet = Buffer.concat([head, initiationMac(keys.converterKey, head), Buffer.alloc(COOKIE_LENGTH)]);
    this.handshake = { noise, index, packet, sendings: 0, mayRetry: true };
    this.handshakeAt = environment.now();
    this.sendInitiation(this.handshake);
  }

  /**
   * Takes the packet `bytes[start..end]`. If it carries something, that is written at `output[at]`, and its length
   * returned. Zero means that the packet was the session's own, and undefined that it was dropped.
   */
  receive(bytes: Buffer, start: number, end: number, output: Buffer, at: number): number | undefined {
    const type = readPacketType(bytes, start, end);
    if (type === undefined) return undefined;
    const index = readIndex(bytes, start);
    if (type === PacketType.sealedDown) {
      const session = this.sessions.find(({ localIndex }) => localIndex === index);
      if (!session) return undefined;
      const opened = session.open(bytes, start, end, output, at);
      if (opened === 'newest' || opened === 'late')
        return this.handlePlaintext(session, output, at, end - start - Sealed.overhead);
      this.counters[opened === 'forged' ? 'udpForged' : 'udpReplayed']++;
      return undefined;
    }
    if (type === PacketType.unknown) return this.handleUnknown(index) ? 0 : undefined;
    const { handshake } = this;
    if (handshake?.index !== index) return undefined;
    const packet = bytes.subarray(start, end);
    if (type === PacketType.response) return this.handleResponse(handshake, packet) ? 0 : undefined;
    return type === PacketType.retry && this.handleRetry(handshake, packet) ? 0 : undefined;
  }

  close(): void {
    this.closed = true;
    this.handshake = undefined;
    for (const alarm of [this.answerAlarm, this.rekeyAlarm, this.overlapAlarm]) alarm.clear();
    this.keepSessions(0);
  }

  private sendInitiation(handshake: Handshake): void {
    const waitMs = INITIATION_WAITS_MS[handshake.sendings];
    if (waitMs === undefined) {
      this.handshake = undefined;
      return this.events.onUnanswered();
    }
    handshake.mayRetry = true;
    this.answerAlarm.set(waitMs, () => this.sendInitiation(handshake));
    this.events.sendInitiation(handshake.packet, handshake.sendings++);
  }

  /** The converter is busy, and wants proof of our address first. */
  private handleRetry(handshake: Handshake, packet: Buffer): boolean {
    if (!handshake.mayRetry) return false;
    handshake.mayRetry = false;
    packet.copy(handshake.packet, Initiation.cookie, Retry.cookie);
    this.events.sendInitiation(handshake.packet, handshake.sendings - 1);
    return true;
  }

  private handleResponse({ noise, index }: Handshake, packet: Buffer): boolean {
    const result = noise.readSecond(packet.subarray(Response.message), presharedKey(this.keys.secret));
    const verdict = result && VERDICTS[result.payload[0]!];
    if (!verdict) {
      this.counters.udpForged++;
      return false;
    }
    if (verdict === 'revoked' || verdict === 'expired') {
      this.close();
      this.events.onRefused(verdict);
      return true;
    }
    const remoteIndex = packet.readInt32BE(Response.senderIndex);
    const session = new Session(this.environment, result.keys, PacketType.sealedUp, index, remoteIndex);
    const forgotten = verdict === 'opened' && this.sessions.length > 0;
    this.handshake = undefined;
    this.counters.udpHandshakes++;
    this.unconfirmed++;
    this.heardAt = session.createdAt;
    this.overlapAlarm.clear();
    this.keepSessions(MAX_UNCONFIRMED);
    this.sessions.unshift(session);
    this.planRekey(session);
    this.events.onResponse();
    // The converter takes the keys up only when it sees them used.
    this.ping(PINGS);
    this.events.onReady(forgotten);
    return true;
  }

  /** Anyone on the path can forge it, so the keys stay until new ones have replaced them. */
  private handleUnknown(index: number): boolean {
    if (index !== this.sessions[0]?.remoteIndex) return false;
    if (this.environment.now() >= this.handshakeAt + MIN_HANDSHAKE_INTERVAL_MS) this.shakeHands();
    return true;
  }

  private handlePlaintext(session: Session, bytes: Buffer, at: number, length: number): number {
    this.heardAt = this.environment.now();
    if (session === this.sessions[0]) {
      if (!this.handshake) this.answerAlarm.clear();
      if (this.unconfirmed > 0) this.overlapAlarm.set(OVERLAP_MS, () => this.keepSessions(1));
      this.unconfirmed = 0;
    }
    if (bytes[at]! >= FIRST_CARRIED) {
      if (session === this.sessions[0]) this.noteUse(session, this.heardAt);
      return length;
    }
    if (bytes[at] === Control.challenge) this.sendControl(Control.echo, bytes.subarray(at + 1, at + length));
    return 0;
  }

  private pingIfQuiet(now: number): void {
    const quietMs = now - this.heardAt;
    if (quietMs <= QUIET_MS || this.answerAlarm.isSet) return;
    this.ping(PINGS, quietMs > REBINDING_AFTER_MS ? REBINDING_PADDING : CHALLENGE_LENGTH);
  }

  private ping(remaining: number, padding = CHALLENGE_LENGTH): void {
    if (remaining === 0) {
      this.events.onSilence(this.unconfirmed === 0);
      if (this.unconfirmed < MAX_UNCONFIRMED) this.shakeHands();
      else this.unconfirmed = 1;
      return;
    }
    this.answerAlarm.set(PING_INTERVAL_MS, () => this.ping(remaining - 1));
    this.sendControl(Control.ping, new Uint8Array(padding));
  }

  private sendControl(control: Control, body: Uint8Array): void {
    const [session] = this.sessions;
    if (session) this.events.sendSealed(session.sealControl(control, body));
  }

  private noteUse(session: Session, now: number): void {
    if (session.noteUse(now)) this.planRekey(session);
  }

  private planRekey(session: Session): void {
    const { environment, rekeyAlarm } = this;
    rekeyAlarm.set(session.rekeyAt - environment.now(), () => {
      rekeyAlarm.set(session.expiresAt - environment.now(), () => this.keepSessions(0));
      this.shakeHands();
    });
  }

  private keepSessions(count: number): void {
    for (const session of this.sessions.splice(count)) session.destroy();
  }
}
