// What a control block reports to its owner, and what the owner then owes it.

/** What `Tcb.screen` has found a segment to be. */
export type Screening =
  /** It failed TCP-AO, and has changed nothing. */
  | 'forged'
  /** It was dropped, and answered if TCP requires that. */
  | 'dropped'
  /** Go on with `takeAck`. */
  | 'acceptable'
  /** It completes the handshake. Call `abort` or `start`; unless it is a SYN+ACK, it is then acceptable. */
  | 'established'
  /** A simultaneous open. Call `sendSyn`. */
  | 'crossed-syn'
  /** The peer has not had our SYN+ACK. Call `sendSyn`, unless the answer is held. */
  | 'repeated-syn'
  /** The peer has not had our third ACK. Call `challenge`. */
  | 'repeated-syn-ack'
  /** All its data had come already. An acknowledgment is due. */
  | 'repeated-data'
  /** Only on a `transparent` connection. Call `challenge` to answer it. */
  | 'keep-alive'
  /** It has ended the connection. */
  | 'reset'
  /** A reset that is only within the window. Call `challenge`, unless its options prove it genuine. */
  | 'doubtful-reset';

/** The bits of `Tcb.takeEvents`. */
export const TcbEvent = {
  /** There may be something to send: call `repair`, offer data, and `flush`. */
  sendable: 1,
  /** Our SYN or SYN+ACK is unanswered: call `sendSyn`. */
  synDue: 2,
  /** The peer has stopped answering, or answers again. */
  stalled: 4,
  recovered: 8,
  /** Large packets vanish without an ICMP error. */
  blackHole: 16,
} as const;
