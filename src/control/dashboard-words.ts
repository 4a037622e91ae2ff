// The status in the words and figures that the tray and the page share.
import type { Mode } from '../config/settings.ts';
import type { EncryptionStatus, LinkKind, LinkState, LinkStatus, Status } from './status.ts';
import { formatBytes } from './units.ts';

export const MODE_NAMES: Record<Mode, string> = { failover: 'Failover', bond: 'Bond', redundant: 'Redundant' };

export const STATE_NAMES: Record<LinkState, string> = {
  up: 'Active',
  standby: 'Standing by',
  weak: 'Too slow',
  stalled: 'Not responding',
  portal: 'Login needed',
  blocked: 'Blocked by firewall',
  capped: 'Cap reached',
  down: 'Not connected',
  off: 'Off',
};

const KIND_NAMES: Record<LinkKind, string | undefined> = {
  wifi: 'WiFi',
  cellular: 'Cellular',
  tethering: 'Phone',
  ethernet: 'Ethernet',
  other: undefined,
};

/** Its kind, with the interface's name only where that is needed to tell two apart. */
export function linkTitle(name: string, links: readonly LinkStatus[]): string {
  const kind = links.find((link) => link.name === name)?.kind ?? 'other';
  const title = KIND_NAMES[kind];
  if (title === undefined) return name;
  return links.some((other) => other.kind === kind && other.name !== name) ? `${title} (${name})` : title;
}

export function headline(status: Status): string {
  const { state, links, mode } = status;
  const active = links.filter((link) => link.state === 'up').map((link) => linkTitle(link.name, links));
  const names = new Intl.ListFormat('en').format(active);
  switch (state) {
    case 'bonded':
      return mode === 'redundant' ? `Sending twice, on ${names}` : `Using ${names} together`;
    case 'single':
      return names ? `Using ${names}` : 'Using one link';
    case 'direct':
      return 'Online, but not bonded';
    case 'offline':
      return isBlocked(status) ? 'Blocked until it can be encrypted' : 'Offline';
    case 'paused':
      return 'Paused';
  }
}

export const PROTECTION_NAMES: Record<EncryptionStatus['state'], string> = {
  all: 'Your Internet traffic is encrypted',
  proxy: "Only the proxy's traffic is encrypted",
  blocking: 'Waiting for an encrypted path',
  some: 'Only some traffic is encrypted',
  none: 'Nothing is encrypted',
};

/** A link works, and only the want of encryption keeps the laptop offline. */
export function isBlocked({ encryption, links }: Status): boolean {
  return encryption?.state === 'blocking' && links.some(({ state }) => state === 'up');
}

/** Undefined where requiring encryption could only take the laptop offline. */
export function offeredEncryption({ encryption }: Status): EncryptionStatus | undefined {
  return encryption?.available || encryption?.setting === 'required' ? encryption : undefined;
}

/** Whether an administrator has fixed this setting. */
export function isLocked(status: Status, ...path: string[]): boolean {
  return status.locked.some((lock) => path.every((name, index) => lock.path[index] === name));
}

/** In bits a second. */
export interface Rate {
  readonly down: number;
  readonly up: number;
}

interface Counts {
  readonly bytesIn: number;
  readonly bytesOut: number;
}

export const NO_RATE: Rate = { down: 0, up: 0 };

export function rateBetween(before: Counts | undefined, after: Counts, elapsedMs: number): Rate {
  if (!before || elapsedMs <= 0) return NO_RATE;
  // A restarted agent counts from zero again.
  const rate = (key: keyof Counts): number => (Math.max(0, after[key] - before[key]) * 8000) / elapsedMs;
  return { down: rate('bytesIn'), up: rate('bytesOut') };
}

export function linkRates(before: Status | undefined, after: Status): Map<string, Rate> {
  const elapsedMs = after.time - (before?.time ?? after.time);
  const earlier = new Map(before?.links.map((link) => [link.name, link]));
  return new Map(after.links.map((link) => [link.name, rateBetween(earlier.get(link.name), link, elapsedMs)]));
}

export function totalRate(rates: ReadonlyMap<string, Rate>): Rate {
  return [...rates.values()].reduce((sum, { down, up }) => ({ down: sum.down + down, up: sum.up + up }), NO_RATE);
}

export interface Allowance {
  readonly period: 'today' | 'this month';
  /** Such as "1.2 GB of 5 GB". */
  readonly amount: string;
  /** Of the cap, if there is one. */
  readonly fraction?: number;
}

/** The data used against each cap, or else this month's. */
export function allowances({ usage }: LinkStatus): Allowance[] {
  const against = (period: Allowance['period'], used: number, cap: number | undefined): Allowance[] =>
    cap === undefined
      ? []
      : [{ period, amount: `${formatBytes(used)} of ${formatBytes(cap)}`, fraction: cap > 0 ? used / cap : 1 }];
  const capped = [
    ...against('today', usage.day, usage.dailyCap),
    ...against('this month', usage.month, usage.monthlyCap),
  ];
  return capped.length > 0 ? capped : [{ period: 'this month', amount: formatBytes(usage.month) }];
}
