import type { Stream } from './stream.ts';

export const StreamEvent = { open: 1, synRepeated: 2, readable: 4, writable: 8, liveness: 16 } as const;

/** What the application has yet to hear. It is told between packets, never from inside the stack's own work. */
export class Events {
  private raised = 0;
  private queued: (() => void)[] | undefined;
  private closeReported = false;

  /** The application has had its last event. */
  get finished(): boolean {
    return this.closeReported;
  }

  get hasQueued(): boolean {
    return this.queued !== undefined;
  }

  raise(event: number): void {
    this.raised |= event;
  }

  /** For the rarer events, which come before the others. */
  queue(call: () => void): void {
    (this.queued ??= []).push(call);
  }

  runQueued(): void {
    const { queued } = this;
    this.queued = undefined;
    if (queued) for (const call of queued) call();
  }

  /** Any handler may abort the stream or replace the handlers, so both are read afresh for each event. */
  dispatch(stream: Pick<Stream, 'handlers' | 'state' | 'failure'>, closing: boolean): void {
    if (this.closeReported) return;
    if (this.take(StreamEvent.open) && stream.failure?.kind !== 'aborted') stream.handlers.onOpen?.();
    if (this.take(StreamEvent.synRepeated) && stream.state === 'held') stream.handlers.onSynRepeated?.();
    // What came before a reset is still worth reading.
    if (this.take(StreamEvent.readable) && stream.failure?.kind !== 'aborted') stream.handlers.onReadable?.();
    if (this.take(StreamEvent.writable) && !stream.failure) stream.handlers.onWritable?.();
    if (this.take(StreamEvent.liveness) && !stream.failure) stream.handlers.onLiveness?.();
    // If a handler has itself brought the end about, it is told in the next round.
    if (!closing) return;
    this.closeReported = true;
    stream.handlers.onClose?.(stream.failure);
  }

  private take(event: number): boolean {
    const raised = (this.raised & event) !== 0;
    this.raised &= ~event;
    return raised;
  }
}
