// Passes what one connection learns on to all, once it is more than an accident.
import type { Interference, PathObserver, Stream } from '../../mptcp/stream.ts';
import type { Path } from '../../tcp/link.ts';
import type { Clock } from '../context.ts';
import type { Reach } from './reachability.ts';

/** Longer than a connection takes to end, once its peer has let go of it. */
const LIFE_SIGN_AFTER_MS = 500;

export class Witness implements PathObserver {
  private seen: string[] | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly reachOn: (link: string) => Reach | undefined,
    private readonly stream: Stream,
  ) {}

  onStall(path: Path): void {
    const reach = this.reachOn(path.link.name);
    reach?.doubt(this.clock.now() - reach.patienceMs);
  }

  onInterference(cause: Interference, path: Path): void {
    const certain = cause === 'mtuBlackHole' || this.stream.protocol === 'tcp' || this.seenBefore(cause, path);
    if (certain) this.nativeReach(path)?.report(cause);
    else this.nativeReach(path)?.sight(cause);
  }

  onJoin(path: Path, joined: boolean): void {
    if (joined) this.nativeReach(path)?.noteJoin();
    else ifAlive(this.clock, this.stream, () => this.nativeReach(path)?.sight('joinsRefused'));
  }

  private nativeReach(path: Path): Reach | undefined {
    const reach = this.reachOn(path.link.name);
    return reach?.link.native.includes(path) ? reach : undefined;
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
