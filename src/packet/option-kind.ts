/** TCP option kinds, from IANA's registry. */
export const OptionKind = {
  end: 0,
  noOperation: 1,
  mss: 2,
  windowScale: 3,
  sackPermitted: 4,
  sack: 5,
  timestamp: 8,
  authentication: 29,
  mptcp: 30,
  fastOpen: 34,
} as const;

export const MAX_OPTION_BYTES = 40;

/** Whole lengths, with the kind and length bytes. */
export const OptionLength = { header: 2, mss: 4, windowScale: 3, sackPermitted: 2, timestamp: 10 } as const;
/** The least that holds an MPTCP option's subtype. */
export const MIN_MPTCP_OPTION_LENGTH = 3;
export const SACK_BLOCK_LENGTH = 8;
