// Reports the stalls and middlebox interference that one connection meets to its link's reachability record.
import type { Interference, PathObserver, Stream } from '../../mptcp/stream.ts';
import type { Path } from '../../tcp/link.ts';
import type { Clock } from '../context.ts';
import type { Reachability } from './reachability.ts';

/** Longer than a connection takes to end, once its peer has let go of it. */
const LIFE_SIGN_AFTER_MS = 500;

export class MiddleboxObserver implements PathObserver {
  private seen: string[] | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly reachabilityOn: (link: string) => Reachability | undefined,
    private readonly stream: Stream,
  ) {}

  onStall(path: Path): void {
    const reachability = this.reachabilityOn(path.link.name);
    reachability?.doubt(this.clock.now() - reachability.answerTimeoutMs);
  }

  onInterference(cause: Interference, path: Path): void {
    const certain = cause === 'mtuBlackHole' || this.stream.protocol === 'tcp' || this.seenBefore(cause, path);
    if (certain) this.nativeReachability(path)?.report(cause);
    else this.nativeReachability(path)?.suspect(cause);
  }

  onJoin(path: Path, joined: boolean): void {
    if (joined) this.nativeReachability(path)?.noteJoin();
    else ifAlive(this.clock, this.stream, () => this.nativeReachability(path)?.suspect('joinsRefused'));
  }

  private nativeReachability(path: Path): Reachability | undefined {
    const reachability = this.reachabilityOn(path.link.name);
    return reachability?.link.native.includes(path) ? reachability : undefined;
  }

  private seenBefore(cause: Interference, path: Path): boolean {
    const key = `${cause} ${path.link.name}`;
    if (this.seen?.includes(key)) return true;
    (this.seen ??= []).push(key);
    return false;
  }
}

/**
 * A join also fails when the peer has just finished the connection, or lost it in a restart. So a failure counts only
 * if the peer is still sending a little later.
 */
export function ifAlive(clock: Clock, stream: Stream, action: () => void): void {
  const received = (): number => stream.subflows().reduce((sum, { packetsIn }) => sum + packetsIn, 0);
  clock.schedule(LIFE_SIGN_AFTER_MS / 2, () => {
    if (stream.state !== 'open') return;
    const before = received();
    clock.schedule(LIFE_SIGN_AFTER_MS / 2, () => {
      if (stream.state === 'open' && received() > before) action();
    });
  });
}
