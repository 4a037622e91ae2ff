// Reads hosts(5), resolv.conf(5) and nsswitch.conf(5).
import { canonicalAddress } from '../../packet/address.ts';
import type { Hosts, NameServer, ResolverConfiguration } from './name-service.ts';

/** As in glibc. */
const MAX_SERVERS = 3;
const DEFAULT_TIMEOUT_S = 5;
const RESOLVED_STUB = '127.0.0.53';
const NEARBY_MODULE = /^(myhostname|mymachines|mdns[46]?(_minimal)?|libvirt(_guest)?|wins)$/;

export interface ResolvConf extends Omit<ResolverConfiguration, 'otherSources'> {
  readonly overTcp: boolean;
}

function wordsByLine(text: string): string[][] {
  return text.split(/\r?\n/).map((line) =>
    line
      .replace(/[#;].*/, '')
      .trim()
      .split(/\s+/),
  );
}

function domainOf(word: string): string {
  return word.toLowerCase().replace(/\.$/, '');
}

export function parseHosts(text: string): Hosts {
  const byName = new Map<string, string[]>();
  const byAddress = new Map<string, string>();
  // A list of blocked names repeats one address many thousands of times.
  let last: { word?: string; address?: string } = {};
  for (const [word, ...names] of wordsByLine(text)) {
    if (word !== last.word) last = { word, address: canonicalAddress(word!) };
    const { address } = last;
    if (address === undefined) continue;
    for (const name of names.map(domainOf)) {
      byName.set(name, [...(byName.get(name) ?? []), address]);
      if (!byAddress.has(address)) byAddress.set(address, name);
    }
  }
  return { addressesOf: (name) => byName.get(name), nameOf: (address) => byAddress.get(address) };
}

/** Takes `192.0.2.1` or `fe80::1%wlan0`. */
export function parseNameServer(text: string): NameServer | undefined {
  const [host, interfaceName] = text.split('%');
  const address = canonicalAddress(host!);
  return address === undefined ? undefined : { address, interfaceName };
}

export function parseResolvConf(text: string): ResolvConf {
  const servers: NameServer[] = [];
  const options: string[] = [];
  let search: string[] = [];
  for (const [keyword, ...values] of wordsByLine(text)) {
    if (keyword === 'nameserver') servers.push(...values.slice(0, 1).flatMap((value) => parseNameServer(value) ?? []));
    if (keyword === 'search' || keyword === 'domain') search = values.map(domainOf).filter(Boolean);
    if (keyword === 'options') options.push(...values);
  }
  const option = (name: string, fallback: number): number =>
    Number(new RegExp(`.*\\b${name}:(\\d{1,2})`).exec(options.join(' '))?.[1] ?? fallback);
  return {
    servers: servers.length > 0 ? servers.slice(0, MAX_SERVERS) : [{ address: '127.0.0.1' }],
    search,
    ndots: option('ndots', 1),
    timeoutMs: Math.max(1, option('timeout', DEFAULT_TIMEOUT_S)) * 1000,
    overTcp: options.includes('use-vc'),
  };
}

/** Whether the `hosts` line of nsswitch.conf asks more than the hosts file and these servers. */
export function otherSourcesOf(
  nsswitch: string,
  servers: readonly NameServer[],
): ResolverConfiguration['otherSources'] {
  const line = /^\s*hosts:([^#\n]*)/m.exec(nsswitch)?.[1] ?? 'files dns';
  const modules = line
    .replace(/\[[^\]]*\]/g, ' ')
    .trim()
    .split(/\s+/);
  const far = modules.filter((module) => !NEARBY_MODULE.test(module)).join(' ');
  // The `resolve` module asks systemd-resolved, as its stub does.
  const viaStub = /^(files resolve|resolve files)( dns)?$/.test(far) && servers[0]?.address === RESOLVED_STUB;
  if (far !== 'files dns' && !viaStub) return 'any';
  return modules.length === 2 && !viaStub ? 'none' : 'nearby';
}
