// The proxy auto-configuration file. It leaves the rules to the agent, so a browser's cached copy never goes stale.
import { formatEndpoint, type Endpoint } from '../packet/address.ts';

export const PAC_PATH = '/proxy.pac';

export interface PacOptions {
  readonly proxy: Endpoint;
  readonly needsPassword: boolean;
  /** Whether the browser may go on without the proxy when it does not answer. */
  readonly mayGoDirect: boolean;
}

export function pacScript({ proxy, needsPassword, mayGoDirect }: PacOptions): string {
  const address = formatEndpoint(proxy);
  // Safari and WinINet know only the keyword SOCKS, and WinHTTP only PROXY. Browsers give a password only to PROXY.
  const keywords = needsPassword ? ['PROXY'] : ['SOCKS5', 'SOCKS', 'PROXY'];
  const choices = [...keywords.map((keyword) => `${keyword} ${address}`), ...(mayGoDirect ? ['DIRECT'] : [])];
  return `function FindProxyForURL(url, host) {
  if (host === 'localhost' || host === '::1' || /^127(\\.\\d+){3}$/.test(host) || /\\.local$/.test(host)) return 'DIRECT';
  return '${choices.join('; ')}';
}
`;
}
