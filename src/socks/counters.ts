/** They appear among the agent's counters. docs/manual/proxy.md explains each. */
export class ProxyCounters {
  [name: string]: number;
  proxyConnections = 0;
  proxyRequests = 0;
  proxyDialFailures = 0;
  proxyMalformed = 0;
  proxyUnauthenticated = 0;
  proxyUnsupported = 0;
  proxyHandshakeTimeouts = 0;
  proxyOverloaded = 0;
  proxyAssociations = 0;
  proxyDatagramsDropped = 0;
}

export const REFUSAL_COUNTERS = {
  malformed: 'proxyMalformed',
  unauthenticated: 'proxyUnauthenticated',
  unsupported: 'proxyUnsupported',
} as const;
