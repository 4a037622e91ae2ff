import type { Subflow } from '../subflow.ts';

const QUIET_MS = 1000;

/**
 * Only the sender sees data vanish. So after receiving, an end probes the subflows that have gone quiet. The accepting
 * end needs only to learn that its peer has died, which it also does by answering.
 */
export class QuietProbe {
  private deadline = Infinity;
  private lastData = -Infinity;

  get due(): number {
    return this.deadline;
  }

  get dataAt(): number {
    return this.lastData;
  }

  onData(now: number, { backup, liveness }: Subflow): void {
    this.lastData = now;
    // Data on a backup means that the peer has given up on the others, so they are asked sooner.
    this.deadline = Math.min(this.deadline, now + (backup ? liveness.stallTimeout : QUIET_MS));
  }

  cancel(): void {
    this.deadline = Infinity;
  }

  /** Returns the subflows to probe. `expecting` is false once the peer's stream is complete. */
  onTimer(now: number, subflows: readonly Subflow[], expecting: boolean): Subflow[] {
    // One more look follows the last data, unless this one came after a full quiet time.
    this.deadline = expecting && now - this.lastData < QUIET_MS / 2 ? now + QUIET_MS : Infinity;
    if (!expecting) return [];
    const onlyBackups = subflows.every(({ backup }) => backup);
    return subflows.filter(({ liveness, backup, established }) => {
      const quiet = now - liveness.heardAt >= Math.min(QUIET_MS / 2, liveness.stallTimeout);
      return established && quiet && (onlyBackups || !backup);
    });
  }
}
