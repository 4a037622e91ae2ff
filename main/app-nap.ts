// Keeps macOS from slowing the agent's timers while it carries traffic.
import { linkRates, totalRate } from '../src/control/dashboard-words.ts';
import type { Status } from '../src/control/status.ts';

type Begin = (reason: string) => () => void;

const beginOnThisSystem: Begin | undefined =
  process.platform === 'darwin' ? (await import('../src/host/macos/activity.ts')).beginActivity : undefined;

export class AppNap {
  private previous?: Status;
  private endActivity?: () => void;

  constructor(private readonly beginActivity = beginOnThisSystem) {}

  follow(status: Status | undefined): void {
    const busy = status !== undefined && isBusy(this.previous, status);
    this.previous = status;
    if (busy) {
      this.endActivity ??= this.beginActivity?.('Plait is carrying traffic');
    } else {
      this.endActivity?.();
      this.endActivity = undefined;
    }
  }
}

/** A call has no connection, and a quiet connection still has timers. */
function isBusy(before: Status | undefined, status: Status): boolean {
  const { down, up } = totalRate(linkRates(before, status));
  return status.connectionCount > 0 || down + up > 0;
}
