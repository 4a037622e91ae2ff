// What looks wrong in the settings. An enrolled laptop tells its administrator too, whose policy may be the cause.
import { findSlips } from '../../config/slips.ts';
import type { Notice } from '../../control/status.ts';
import type { Context } from '../context.ts';
import type { Links } from '../links/links.ts';

export function settingsNotices(context: Context, links: Links): Notice[] {
  const slips = findSlips(context.settings()).map((slip): Notice => ({ id: slip.text, level: 'warning', ...slip }));
  return [...slips, ...unmatchedNames(context, links)];
}

function unmatchedNames(context: Context, links: Links): Notice[] {
  // A remembered choice names a link that did exist, such as a phone that is unplugged now.
  const isWritten = (name: string): boolean => {
    const origins = context.origins().filter(({ path }) => path[0] === 'links' && path[1] === name);
    return origins.length === 0 || origins.some(({ origin }) => origin !== 'choice');
  };
  // Asked of the host, since a new policy is reported on before the links have taken it up.
  const { interfaces } = context.network.host.network();
  const exists = (name: string): boolean =>
    links.named(name)?.everPresent === true || interfaces.some((device) => device.name === name);
  const present = links.all.filter(({ device }) => device).map(({ name }) => name);
  const others = present.length > 0 ? ` Its links are ${present.join(', ')}.` : '';
  return Object.keys(context.settings().links)
    .filter((name) => !exists(name) && isWritten(name))
    .map((name) => ({
      id: `no-such-link ${name}`,
      level: 'warning',
      text: `"links" names ${name}, but this laptop has no such interface.${others}`,
      remedy: 'Correct the name, or use "linkKinds" for all links of one kind.',
    }));
}
