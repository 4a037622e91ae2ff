// What is protected now, in words that claim no more than is true.
import type { EncryptionStatus } from '../../control/status.ts';
import { UDP } from '../converters/dial-modes.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Engine } from '../engine.ts';
import type { Uplink } from '../links/uplink.ts';

type Protection = Pick<EncryptionStatus, 'state' | 'text'>;

const LIST = new Intl.ListFormat('en-GB');

export function encryptionStatus(engine: Engine): EncryptionStatus {
  const setting = engine.context.settings().encryption;
  const available = engine.links.transports.tunnelKeys !== undefined;
  return { setting, available, ...(setting === 'required' ? whenRequired(engine) : whenOptional(engine, available)) };
}

/** What carries the link's encrypted packets, if its connections through this converter are encrypted. */
export function encryptedBy(converter: RemoteConverter | undefined, link: Uplink): 'udp' | 'tcp' | undefined {
  const reachability = converter?.encrypts ? converter.reachabilityOn(link.name) : undefined;
  const approach = reachability?.viable ? reachability.approach : undefined;
  if (approach?.mode !== UDP) return undefined;
  return link.sealed.find((path) => path === approach.path)?.encryption?.carrier() ?? 'udp';
}

function whenRequired({ converters, capture, links, context }: Engine): Protection {
  const vpn = links.fullTunnelVpn;
  if (vpn !== undefined) return { state: 'none', text: `The VPN on ${vpn} carries all traffic, and Plait none.` };
  const except = LIST.format([
    'the LAN',
    // The network names its login page, so the user must be able to see what it has chosen.
    ...links.usable.flatMap(({ name, portal }) =>
      portal ? `the login at ${new URL(portal.url).hostname} on ${name}` : [],
    ),
    ...(context.settings().rules.some(({ route }) => route === 'direct') ? ['your "direct" rules'] : []),
    ...(links.anyVpn ? ['what your VPN carries'] : []),
  ]);
  const scope = capture.killSwitch ? 'Your traffic' : "The proxy's traffic";
  const others = capture.killSwitch ? '' : ' Applications that do not use the proxy are not protected.';
  if (!converters.active) {
    return {
      state: 'blocking',
      text: `${scope} is blocked until the converter is reached, except ${except}.${others}`,
    };
  }
  const text = `${scope} is encrypted as far as the converter, except ${except}.${others}`;
  return { state: capture.killSwitch ? 'all' : 'proxy', text };
}

function whenOptional({ converters, links, router, context }: Engine, available: boolean): Protection {
  const none = (why: string): Protection => ({ state: 'none', text: `Plait encrypts nothing, because ${why}.` });
  const { active, joined } = converters;
  if (context.settings().encryption === 'off') return none('encryption is switched off');
  if (!joined) return none('this laptop is not enrolled with a converter');
  if (!available) return none(`${joined.name} has not offered encryption`);
  if (router.suspension) return none('it is paused');
  if (active !== joined) return none(`${joined.name} is not in use`);
  const names = links.usable.filter((link) => encryptedBy(active, link)).map(({ name }) => name);
  const what =
    names.length > 0 ? `What the converter carries on ${LIST.format(names)} is` : 'Only UDP through the converter is';
  return { state: 'some', text: `${what} encrypted. Networks can see the rest, and the names that you look up.` };
}
