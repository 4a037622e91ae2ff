// What sysfs, NetworkManager, systemd-resolved and resolv.conf know of the interfaces. Any of them may be absent.
import { execFile } from 'node:child_process';
import { existsSync, type FSWatcher, readFileSync, readlinkSync, watch } from 'node:fs';
import { basename } from 'node:path';
import { promisify } from 'node:util';
import { canonicalAddress } from '../../packet/address.ts';
import type { Hardware, Managed } from './classify.ts';
import type { Device } from './kernel-records.ts';

const NETWORK_MANAGER = '/run/NetworkManager';
const RESOLVED = '/run/systemd/resolve';
/** The services rewrite files here when a connection, its profile or its DNS servers change. */
const WATCHED = [
  NETWORK_MANAGER,
  `${NETWORK_MANAGER}/devices`,
  `${NETWORK_MANAGER}/system-connections`,
  '/etc/NetworkManager/system-connections',
  RESOLVED,
];
const QUERY_TIMEOUT_MS = 60_000;
const NMCLI_FIELDS = 'GENERAL.DEVICE,GENERAL.IP-IFACE,GENERAL.TYPE,GENERAL.METERED,GENERAL.CONNECTION,IP4.DNS,IP6.DNS';

function optional<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

export function readHardware({ name, index }: Device): Hardware {
  const read = (file: string): string => optional(() => readFileSync(`/sys/class/net/${name}/${file}`, 'utf8')) ?? '';
  // sysfs may be another network namespace's.
  if (Number(read('ifindex')) !== index) return {};
  return {
    type: /^DEVTYPE=(.+)$/m.exec(read('uevent'))?.[1],
    driver: optional(() => basename(readlinkSync(`/sys/class/net/${name}/device/driver`))),
    localMac: (parseInt(read('address').slice(0, 2), 16) & 2) !== 0,
  };
}

function addressesIn(words: readonly string[]): string[] {
  return words.flatMap((word) => canonicalAddress(word.replace(/[#%].*/, '')) ?? []);
}

export function parseResolvConf(text: string): string[] {
  return addressesIn([...text.matchAll(/^nameserver\s+(\S+)/gm)].map(([, server]) => server!));
}

export function readSystemDnsServers(): string[] {
  return parseResolvConf(optional(() => readFileSync('/etc/resolv.conf', 'utf8')) ?? '');
}

/** Reads `nmcli --terse device show`. A modem's device is its control port, so the IP interface names the entry. */
export function parseNmcli(text: string): Map<string, Managed> {
  const devices = new Map<string, Managed>();
  for (const block of text.split(/^(?=GENERAL\.DEVICE:)/m)) {
    const field = (name: string): string => new RegExp(`^GENERAL\\.${name}:(.*)$`, 'm').exec(block)?.[1] ?? '';
    const metered = /^(yes|no)\b/.exec(field('METERED'))?.[1];
    const guessedFree = field('METERED') === 'no (guessed)';
    const name = field('IP-IFACE') || field('DEVICE');
    if (!name) continue;
    devices.set(name, {
      type: field('TYPE'),
      // NetworkManager guesses that a phone on USB is free.
      metered: metered === undefined || guessedFree ? undefined : metered === 'yes',
      connection: field('CONNECTION'),
      dnsServers: addressesIn([...block.matchAll(/^IP[46]\.DNS\[\d+\]:(.*)$/gm)].map(([, server]) => server!)),
    });
  }
  return devices;
}

function wordsByLink(text: string): [name: string, words: string[]][] {
  const links = [...text.matchAll(/^Link \d+ \((\S+)\):(.*(?:\n +.*)*)/gm)];
  return links.map(([, name, words]) => [name!, words!.split(/\s+/).filter(Boolean)]);
}

/** Reads `resolvectl dns`. */
export function parseResolvectl(text: string): Map<string, Managed> {
  return new Map(wordsByLink(text).map(([name, servers]) => [name, { dnsServers: addressesIn(servers) }]));
}

/** Adds what `resolvectl domain` says. A VPN tells systemd-resolved of its domains, whoever manages the links. */
export function withDomains(managed: ReadonlyMap<string, Managed>, text: string): Map<string, Managed> {
  const result = new Map(managed);
  for (const [name, words] of wordsByLink(text)) {
    const dnsDomains = words.map((word) => word.toLowerCase().replace(/^~|\.$/g, ''));
    if (dnsDomains.length > 0) result.set(name, { dnsServers: [], ...managed.get(name), dnsDomains });
  }
  return result;
}

/** A service that is absent knows nothing. One that is silent makes this reject. */
async function query(directory: string, program: string, ...args: string[]): Promise<string> {
  if (!existsSync(directory)) return '';
  const options = { timeout: QUERY_TIMEOUT_MS, env: { ...process.env, LC_ALL: 'C' } };
  try {
    return (await promisify(execFile)(program, args, options)).stdout;
  } catch (cause) {
    if ((cause as { killed?: boolean }).killed) throw new Error(`${program} does not answer.`, { cause });
    return '';
  }
}

export async function readManaged(): Promise<Map<string, Managed>> {
  const devices = await query(
    NETWORK_MANAGER,
    'nmcli',
    '--terse',
    '--escape',
    'no',
    '-f',
    NMCLI_FIELDS,
    'device',
    'show',
  );
  const managed = devices ? parseNmcli(devices) : parseResolvectl(await query(RESOLVED, 'resolvectl', 'dns'));
  return withDomains(managed, await query(RESOLVED, 'resolvectl', 'domain'));
}

/** The result stops watching. */
export function watchServices(onChange: () => void): () => void {
  const watchers = WATCHED.flatMap(
    (directory): FSWatcher | [] => optional(() => watch(directory, onChange).on('error', onChange)) ?? [],
  );
  return () => watchers.forEach((watcher) => watcher.close());
}
