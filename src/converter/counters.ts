import { ErrorCode } from '../convert/message.ts';

/** Every counter of the relay, with the sentence that `plait status` and the metrics give for it. */
export const RELAY_COUNTERS = {
  requests: 'Requests that were authorised and well formed.',
  requestsAfterHandshake: 'Requests that came after the handshake, not in the SYN.',
  connections: 'Connections that the server accepted.',
  incomingConnections: 'Connections from remote hosts that a client accepted on a mapped port.',
  synsIgnored: 'SYNs ignored because they held no Convert message and could not lead to one.',
  requestsMissing: 'Connections closed because no whole request came in time, or too many were waiting.',
  errorsSuppressed: 'Errors not sent because of the limit on their rate.',
  destinationsRefused: 'Requests for a destination that is banned.',
  revokedConnections: 'Connections ended because their device was revoked.',
  limitedRequestsPerSecondPerClient: 'Requests refused by limits.requestsPerSecondPerClient.',
  limitedPendingPerClient: 'Requests refused by limits.pendingPerClient.',
  limitedConnectionsPerClient: 'Requests refused by limits.connectionsPerClient.',
  limitedPending: 'Requests refused by limits.pending.',
  limitedConnections: 'Requests refused by limits.connections.',
  limitedCallers: 'Connections to mapped ports that were refused by the limits on remote hosts.',
  errorUnsupportedVersion: 'Requests in a version of Convert other than 1.',
  errorMalformedMessage: 'Requests that were malformed.',
  errorUnsupportedMessage: 'Requests with a TLV that this converter does not take.',
  errorMissingCookie: 'Requests answered with a cookie to try again with.',
  errorNotAuthorized: 'Requests refused for their client, cookie or destination.',
  errorUnsupportedTcpOption: 'Requests for a TCP option that this converter does not send.',
  errorResourceExceeded: 'Requests refused for a limit, or while draining.',
  errorNetworkFailure: 'Requests refused because the converter had no route out.',
  errorConnectionReset: 'Requests that the server refused.',
  errorDestinationUnreachable: 'Requests whose server was unreachable or silent.',
} as const;

export type RelayCounter = keyof typeof RELAY_COUNTERS;
export type RelayCounters = Record<RelayCounter, number>;

export function zeroCounters(): RelayCounters {
  return Object.fromEntries(Object.keys(RELAY_COUNTERS).map((name) => [name, 0])) as RelayCounters;
}

export function capitalize<Name extends string>(name: Name): Capitalize<Name> {
  return (name.charAt(0).toUpperCase() + name.slice(1)) as Capitalize<Name>;
}

const ERROR_NAMES = new Map<number, keyof typeof ErrorCode>(
  (Object.keys(ErrorCode) as (keyof typeof ErrorCode)[]).map((name) => [ErrorCode[name], name]),
);

export function errorCounter(code: number): RelayCounter {
  return `error${capitalize(ERROR_NAMES.get(code)!)}`;
}
