// The intervals and timeouts of a management connection, which its two ends must agree on.

/** How often an enrolled device reports. It keeps a NAT's mapping, the device's idea of the time, and its lease fresh. */
export const REPORT_INTERVAL_MS = 120_000;
/** A device dials again when a request has gone unanswered for this long. */
export const ANSWER_TIMEOUT_MS = 20_000;
/** A converter drops a device that has been silent for this long. */
export const SILENCE_LIMIT_MS = 2 * REPORT_INTERVAL_MS + 60_000;
/** The whole life of a connection that shows no valid certificate. */
export const STRANGER_LIMIT_MS = 20_000;
/** How often a converter polls for revocations and policies. Unlike a watch, polling works on a shared file system. */
export const REFRESH_MS = 250;
