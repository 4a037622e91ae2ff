// The connections through one mapped port. They may outlast its mapping, and need its packets until the last has ended.
import { type Dialer, NO_OPTIONS } from '../dialer.ts';
import type { Mapping } from './mappings.ts';

/** So that the callers of one port leave room for those of a client's others. */
export const MAX_CONNECTIONS_PER_MAPPING = 1_024;

export class MappedPort {
  private connections = 0;
  private closed = false;

  /** `unsteer` gives the port's packets back to the host. */
  constructor(
    private readonly mapping: Mapping,
    private readonly unsteer: () => void,
  ) {}

  /** Dials the mapping's holder at its internal port. */
  readonly dial: Dialer = (request, handlers) => {
    if (this.closed || this.connections >= MAX_CONNECTIONS_PER_MAPPING) {
      handlers.onFailed({ kind: 'refused' });
      return {};
    }
    this.connections++;
    const { holder, port } = this.mapping;
    const dial = holder.dial(
      { ...request, destination: { ...request.destination, port } },
      {
        onFailed: (failure) => {
          this.release();
          handlers.onFailed(failure);
        },
        onConnected: (server) =>
          handlers.onConnected({
            options: NO_OPTIONS,
            join: (stream, onDone) =>
              server.join(stream, () => {
                this.release();
                onDone();
              }),
          }),
      },
    );
    return {
      repeatSyn: () => dial.repeatSyn?.(),
      cancel: () => {
        dial.cancel?.();
        this.release();
      },
    };
  };

  /** Takes no more connections. */
  close(): void {
    this.closed = true;
    if (this.connections === 0) this.unsteer();
  }

  private release(): void {
    if (--this.connections === 0 && this.closed) this.unsteer();
  }
}
