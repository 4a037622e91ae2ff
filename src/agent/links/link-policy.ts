// Which links carry traffic, and which wait in reserve.
import type { Mode } from '../../config/settings.ts';
import type { LinkKind } from '../../control/status.ts';
import { NO_METRIC } from '../../host/host.ts';
import type { Uplink } from './uplink.ts';

const KIND_ORDER: readonly LinkKind[] = ['ethernet', 'wifi', 'other', 'tethering', 'cellular'];

/** The user's and the system's preference, with no regard to health. */
export function byPreference(a: Uplink, b: Uplink): number {
  return (
    Number(a.use !== 'on') - Number(b.use !== 'on') ||
    Number(a.device?.defaultRoutes.length === 0) - Number(b.device?.defaultRoutes.length === 0) ||
    Number(a.metered) - Number(b.metered) ||
    (a.device?.metric ?? NO_METRIC) - (b.device?.metric ?? NO_METRIC) ||
    KIND_ORDER.indexOf(a.kind) - KIND_ORDER.indexOf(b.kind) ||
    a.name.localeCompare(b.name)
  );
}

export function mayCarry(link: Uplink): boolean {
  return !link.barred && link.families.length > 0;
}

/** The links that may carry traffic, best first, each with its role. */
export function chooseRoles(links: readonly Uplink[], mode: Mode): Map<Uplink, 'active' | 'backup'> {
  const usable = links
    .filter(mayCarry)
    .sort((a, b) => Number(b.healthy) - Number(a.healthy) || Number(a.weak) - Number(b.weak) || byPreference(a, b));
  // The best link is always active, so a backup is promoted when nothing else works.
  const isActive = (link: Uplink): boolean => link === usable[0] || (mode !== 'failover' && link.use === 'on');
  return new Map(usable.map((link) => [link, isActive(link) ? 'active' : 'backup']));
}
