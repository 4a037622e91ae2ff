export const CONVERTER = '198.51.100.2';
export const CONVERTER6 = '2001:db8:c::2';
export const CONVERT_PORT = 5124;
export const ORIGIN = '203.0.113.2';
export const ORIGIN6 = '2001:db8:5::2';
export const SOCKS = { address: '127.0.0.1', port: 1080 };

/**
 * The origin's services. HTTP answers `GET /bytes/N` with the pattern, and names the client in `X-Peer`. `digest`
 * answers the client's end of stream with the SHA-256 of what it read. `echo` is on UDP too, where it answers with
 * the sender's address. `mirror` sends each datagram back.
 */
export const PORTS = {
  http: 80,
  mptcpHttp: 8080,
  echo: 7,
  digest: 9,
  mptcpDigest: 8009,
  greeting: 25,
  closed: 81,
  mirror: 3478,
};
export const GREETING = '220 ready\r\n';

/** The laptop is host 2 of each network and its gateway host 1. IPv4 is translated to `nat`. */
export const LINKS = {
  wifi0: { net4: '192.168.1.', net6: '2001:db8:1::', nat: '198.18.1.1', metric: 600 },
  cell0: { net4: '10.64.0.', net6: '2001:db8:2::', nat: '198.18.2.1', metric: 700 },
};
export type LinkName = keyof typeof LINKS;
export const LINK_NAMES = Object.keys(LINKS) as LinkName[];

export const AGENT_CONFIG = {
  converters: [{ address: CONVERTER, port: CONVERT_PORT }],
  socks: { listen: `${SOCKS.address}:${SOCKS.port}` },
  links: { wifi0: { kind: 'wifi' }, cell0: { kind: 'cellular' } },
  mode: 'bond',
};

export const CONVERTER_CONFIG = {
  listen: [CONVERTER, CONVERTER6].map((address) => ({ address, port: CONVERT_PORT })),
  clients: { allow: ['198.18.0.0/16', '2001:db8:1::/64', '2001:db8:2::/64'] },
  destinations: { allow: ['203.0.113.0/24', '2001:db8:5::/64'] },
};
