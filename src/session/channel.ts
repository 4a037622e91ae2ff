// One encrypted tunnel as the converter knows it. It outlasts the sessions that serve it in turn.
import type { Clock } from './environment.ts';
import { OVERLAP_MS, type Session } from './session.ts';
import { FIRST_CARRIED } from './wire.ts';

/** The sessions that a method returns are no longer the channel's, and the caller destroys them. */
export class Channel {
  heardAt = -Infinity;
  /** The one to send with, and the one before it. */
  private sessions: Session[] = [];
  private adoptedAt = -Infinity;

  constructor(
    private readonly clock: Clock,
    readonly device: string,
    readonly tunnelId: string,
  ) {}

  get isEmpty(): boolean {
    return this.sessions.length === 0;
  }

  /** For the session's own packets. */
  get session(): Session | undefined {
    const [session] = this.sessions;
    return session?.isUsable(this.clock.now()) ? session : undefined;
  }

  /** Call before each burst. */
  sessionForSending(): Session | undefined {
    const { session } = this;
    session?.noteUse(this.clock.now());
    return session;
  }

  /** Returns whether that session is the one to send with. */
  noteHeard(session: Session, firstByte: number): boolean {
    this.heardAt = this.clock.now();
    if (firstByte >= FIRST_CARRIED) session.noteUse(this.heardAt);
    return session === this.sessions[0];
  }

  /** A delayed packet may bring keys that later ones have replaced already. */
  adopt(session: Session): Session[] {
    this.adoptedAt = this.clock.now();
    this.sessions.splice(session.createdAt >= (this.sessions[0]?.createdAt ?? -Infinity) ? 0 : 1, 0, session);
    return this.sessions.splice(2);
  }

  takeExpired(): Session[] {
    const now = this.clock.now();
    if (now >= (this.sessions[0]?.expiresAt ?? Infinity)) return this.takeAll();
    return now - this.adoptedAt > OVERLAP_MS ? this.sessions.splice(1) : [];
  }

  takeAll(): Session[] {
    return this.sessions.splice(0);
  }
}
