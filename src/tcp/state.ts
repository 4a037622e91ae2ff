// TCP's state machine (RFC 9293 section 3.3.2). docs/architecture.md draws it.

/** LISTEN is the stack's listener. In TIME-WAIT the stack keeps a small record in the control block's place. */
export type TcpState =
  | 'syn-sent'
  | 'syn-received'
  | 'established'
  | 'fin-wait-1'
  | 'fin-wait-2'
  | 'close-wait'
  | 'closing'
  | 'last-ack'
  | 'time-wait'
  | 'closed';

/** `syn` and `fin` are the peer's. `close` is the user's call, and `abort` a reset from either end or a timeout. */
export type TcpInput = 'syn' | 'syn-acked' | 'close' | 'fin' | 'fin-acked' | 'abort';

export const TCP_TRANSITIONS: Readonly<Record<TcpState, Partial<Record<TcpInput, TcpState>>>> = {
  'syn-sent': { syn: 'syn-received', 'syn-acked': 'established', abort: 'closed' },
  'syn-received': { 'syn-acked': 'established', abort: 'closed' },
  established: { close: 'fin-wait-1', fin: 'close-wait', abort: 'closed' },
  'fin-wait-1': { fin: 'closing', 'fin-acked': 'fin-wait-2', abort: 'closed' },
  'fin-wait-2': { fin: 'time-wait', abort: 'closed' },
  'close-wait': { close: 'last-ack', abort: 'closed' },
  closing: { 'fin-acked': 'time-wait', abort: 'closed' },
  'last-ack': { 'fin-acked': 'closed', abort: 'closed' },
  'time-wait': {},
  closed: {},
};
