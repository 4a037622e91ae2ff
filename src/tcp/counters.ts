export const TCP_COUNTERS = {
  segmentsIn: 'TCP segments were received.',
  segmentsOut: 'TCP segments were sent.',
  retransmissions: 'Segments were sent again after a loss.',
  synRetransmissions: 'A SYN or its answer was sent again.',
  fastRecoveries: 'Losses were repaired without waiting for a timeout.',
  timeouts: 'The retransmission timer ran out.',
  lossProbes: 'The end of a transfer was probed for loss.',
  spuriousRecoveries: 'A supposed loss turned out to be delay, and the slow-down was undone.',
  duplicateSacks: 'The peer reported data that it had received twice.',
  invalidSacks:
    'A selective acknowledgment named data that was never sent, as when a network rewrites sequence numbers.',
  congestionMarks: 'The sender slowed down because the network marked packets as congested.',
  probes: 'Keep-alive or window probes were sent.',
  stalls: 'A subflow went unanswered for several round trips.',
  outOfWindow: 'Segments outside the receive window were dropped.',
  oldTimestamps: 'Segments with an outdated timestamp were dropped.',
  reassemblyFull:
    'Out-of-order segments were dropped because too many gaps were open, or they were too scattered to be worth their memory.',
  challengeAcks: 'A doubtful reset, SYN or acknowledgment was challenged and not obeyed.',
  aoFailures: 'Segments without a valid TCP-AO signature were dropped.',
  urgentSegments: 'Segments with urgent data arrived; it is delivered in line.',
  resetsIn: 'The peer reset a subflow.',
  resetsOut: 'Resets were sent.',
  icmpErrors: 'The network reported an error about a connection.',
  mtuReductions: 'The network asked for smaller packets.',
  mtuBlackHoles: 'Large packets vanished without an error, so smaller ones are used.',
} as const;

export type TcpCounters = Record<keyof typeof TCP_COUNTERS, number>;
