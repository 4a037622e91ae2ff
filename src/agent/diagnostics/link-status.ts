// A link's state in plain words.
import type { LinkStatus } from '../../control/status.ts';
import type { Engine } from '../engine.ts';
import { requiresEncryption } from '../privacy.ts';
import { encryptedBy } from './encryption-status.ts';
import type { Quality } from './link-quality.ts';
import type { Reachability } from '../converters/reachability.ts';
import type { Uplink } from '../links/uplink.ts';
import { UDP } from '../converters/dial-modes.ts';

export const LOOSEN_FILTER =
  'Run "sudo sysctl net.ipv4.conf.all.rp_filter=2", and put that setting in /etc/sysctl.d to keep it.';

export type Condition = Pick<LinkStatus, 'state' | 'reason' | 'remedy'>;

export function linkStatus(engine: Engine, link: Uplink, quality: Quality): LinkStatus {
  const { name, kind, use, metered, bytesIn, bytesOut } = link;
  const reachability = reachOf(engine, link);
  const rttMs = link.role === 'unused' || link.stalled ? undefined : (quality.rttMs ?? reachability?.rttMs);
  const { daily, monthly } = link.settings.caps ?? {};
  return {
    name,
    kind,
    use,
    ...conditionOf(engine, link),
    metered,
    settings: link.settings,
    addresses: link.device?.addresses.map(({ address }) => address) ?? [],
    bytesIn,
    bytesOut,
    rttMs: rttMs === undefined ? undefined : Math.round(rttMs * 10) / 10,
    loss: quality.loss,
    usage: { ...engine.usage.of(link), dailyCap: daily, monthlyCap: monthly },
    ...(link.role === 'unused' ? {} : transportOf(engine, link, reachability)),
    trusted: engine.context.settings().trustedLinks.includes(name),
    portalUrl: link.portal?.url,
  };
}

/** Toward the converter in use, or else the one that would be preferred. */
export function reachOf({ converters }: Engine, link: Uplink): Reachability | undefined {
  return (converters.active ?? converters.all[0])?.reachabilityOn(link.name);
}

/** Why a link that gets no answers may be silent though its network is fine. Native MPTCP is not subject to it. */
export function reversePathFault(
  { links, context }: Engine,
  link: Uplink,
): Required<Omit<Condition, 'state'>> | undefined {
  const { name } = link;
  const exposed = link.native.length === 0 && link.families.includes(4) && links.systemChoice(4) !== link;
  if (!exposed || !context.network.host.filtersStrictly?.(name)) return undefined;
  return {
    reason: `This computer drops the replies that arrive by ${name}, because its rp_filter setting is strict.`,
    remedy: LOOSEN_FILTER,
  };
}

export function conditionOf(engine: Engine, link: Uplink): Condition {
  const { links, context, converters } = engine;
  const { name, device } = link;
  if (link.use === 'off') return { state: 'off', reason: 'It is switched off in Plait.' };
  if (!device) {
    return { state: 'down', reason: 'The system has no such interface.', remedy: 'Plug it in, or correct its name.' };
  }
  if (!device.carrier) return { state: 'down', reason: 'It is not connected.', remedy: 'Connect it to a network.' };
  if (link.families.length === 0) return { state: 'down', reason: 'Its network has given it no address yet.' };
  if (link.capped) {
    const remedy = `Raise the cap, or wait until ${link.capped === 'daily' ? 'tomorrow' : 'its reset day'}.`;
    return { state: 'capped', reason: `It has used up its ${link.capped} cap.`, remedy };
  }
  const vpn = links.fullTunnelVpn;
  if (vpn !== undefined) return { state: 'standby', reason: `The VPN on ${vpn} carries all traffic.` };
  if (device.defaultRoutes.length === 0 && !converters.active?.reachabilityOn(name)?.answers) {
    const remedy = 'Connect it again, or give it a default route.';
    return { state: 'down', reason: 'The system has no route to the Internet by it.', remedy };
  }
  if (link.blocked) {
    const remedy = "If that is a VPN's kill switch, connect the VPN or turn the switch off.";
    return { state: 'blocked', reason: "This computer's firewall lets nothing out by it.", remedy };
  }
  if (link.portal) {
    return { state: 'portal', reason: 'Its network wants you to log in.', remedy: 'Open its login page in a browser.' };
  }
  if (link.stalled) {
    const remedy = `Check its signal or its router. Plait goes back to ${name} as soon as it works.`;
    return {
      state: 'stalled',
      reason: 'It is connected, but passes nothing.',
      remedy,
      ...reversePathFault(engine, link),
    };
  }
  if (link.role === 'active') return { state: 'up' };
  if (link.weak) {
    const reason = `It carries less than ${context.settings().weakLinkMbps} Mbit/s, so ${links.usable[0]?.name} is used instead.`;
    return { state: 'weak', reason, remedy: `Check its signal. Plait goes back to ${name} once it has recovered.` };
  }
  if (link.use === 'backup') return { state: 'standby', reason: 'It is a backup, used only if the others fail.' };
  return {
    state: 'standby',
    reason: `In ${context.settings().mode} mode it is used only if ${links.usable[0]?.name} fails.`,
    remedy: 'Choose bond mode to use both at once.',
  };
}

function transportOf(
  { links, context, converters }: Engine,
  link: Uplink,
  reachability: Reachability | undefined,
): Pick<LinkStatus, 'transport' | 'transportReason' | 'encrypted'> {
  const mode = reachability?.viable ? reachability.approach?.mode : undefined;
  const chosen = link.settings.transport ?? context.settings().transport;
  if (!mode && (!link.healthy || requiresEncryption(context))) return {};
  if (!mode) {
    const why = converters.configured ? 'No converter serves this link.' : undefined;
    return { transport: 'tcp', transportReason: reachability?.explanation ?? why };
  }
  const carrier = encryptedBy(converters.active, link);
  if (requiresEncryption(context)) {
    const transportReason =
      carrier === 'tcp' ? 'The network blocks UDP, so the encrypted packets travel in TCP.' : undefined;
    return { transport: mode.transport, transportReason, encrypted: true };
  }
  let transportReason = reachability!.explanation;
  if (mode === UDP && chosen === 'udp') transportReason ??= 'The settings choose UDP.';
  if (mode === UDP && !links.transports.tun) {
    transportReason ??= context.network.openTun
      ? 'Without the privileged helper, MPTCP is carried inside UDP.'
      : 'On this system MPTCP is carried inside UDP.';
  }
  return { transport: mode.transport, transportReason, encrypted: carrier !== undefined };
}
