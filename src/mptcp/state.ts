// A connection's state machine, after RFC 8684 appendix D. docs/architecture.md draws it.

/**
 * - `held`: the peer's SYN waits for the application to answer it.
 * - `open`: also while one stream has ended, and while no subflow works.
 * - `closing`: both streams are complete, and only the subflows' FINs remain.
 * - `closed`: no subflow is or will be left. The application may still have bytes to read.
 */
export type ConnectionState = 'held' | 'connecting' | 'open' | 'closing' | 'closed';

export type ConnectionInput = 'accept' | 'established' | 'streams-complete' | 'end';

export const CONNECTION_TRANSITIONS: Readonly<
  Record<ConnectionState, Partial<Record<ConnectionInput, ConnectionState>>>
> = {
  held: { accept: 'connecting', end: 'closed' },
  connecting: { established: 'open', end: 'closed' },
  open: { 'streams-complete': 'closing', end: 'closed' },
  closing: { end: 'closed' },
  closed: {},
};
