// The parts of a pushed policy that let others into the laptop. They wait for its user's approval.
import { isLoopback, parseEndpoint } from '../config/fields.ts';
import { merge, type Tree } from '../config/layers.ts';
import { type IncomingPort, settingsSchema } from '../config/settings.ts';
import { formatEndpoint } from '../packet/address.ts';
import type { Exposure } from './status.ts';

export function includesExposure(list: readonly Exposure[], { setting, endpoint }: Exposure): boolean {
  return list.some((other) => other.setting === setting && other.endpoint === endpoint);
}

/** Settings that this release cannot read have none, since a policy with such settings is refused whole. */
export function exposuresOf(settings: Tree): Exposure[] {
  const { data } = settingsSchema.safeParse(settings);
  if (!data) return [];
  const proxy = parseEndpoint(data.socks.listen)!;
  const exposures = data.incoming.map(exposureOf);
  if (!isLoopback(proxy.address)) exposures.push({ setting: 'socks.listen', endpoint: formatEndpoint(proxy) });
  return exposures;
}

/** The settings without what `withheld` names, which must come from `exposuresOf` the same settings. */
export function withhold(settings: Tree, withheld: readonly Exposure[]): Tree {
  if (withheld.length === 0) return settings;
  const { incoming } = settingsSchema.parse(settings);
  const kept = incoming.filter((entry) => !includesExposure(withheld, exposureOf(entry)));
  return merge(settings, {
    incoming: kept.length < incoming.length ? kept : undefined,
    socks: withheld.some(({ setting }) => setting === 'socks.listen') ? { listen: null } : undefined,
  });
}

function exposureOf({ address, port }: IncomingPort): Exposure {
  return { setting: 'incoming', endpoint: formatEndpoint({ address, port }) };
}
