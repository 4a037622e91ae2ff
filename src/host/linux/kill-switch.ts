// While encryption is required, refuses whatever capture has not taken and would leave in clear: other protocols,
// sockets that are bound or were open before, forwarded packets, and routes that a network has pushed by DHCP.
import { familyOf } from '../../packet/address.ts';
import { isOwnDevice, type KernelNetwork } from './kernel-records.ts';
import { PROBE_PRIORITY } from './probe-rules.ts';
import { ip, set } from './rules.ts';
import { isVpn } from './vpn.ts';

/** `direct` and `lan` are networks. The LAN's name servers are not to hear what is looked up. */
export function killSwitchRules(network: KernelNetwork, direct: readonly string[], lan: readonly string[]): string[] {
  const safe = network.devices.filter((device) => device.loopback || isOwnDevice(device) || isVpn(device, network));
  const accept = (one: string): string => `${ip(familyOf(one))} daddr ${one} accept`;
  return [
    `meta oif ${set(safe.map(({ index }) => index))} accept`,
    // These ask what the host's own rules allow, and later rules keep them in.
    `meta priority ${set(Object.values(PROBE_PRIORITY).map((priority) => `0:${priority}`))} tcp flags syn accept`,
    ...direct.map(accept),
    'tcp dport { 53, 853 } reject with tcp reset',
    'udp dport { 53, 853 } reject',
    ...lan.map(accept),
    'udp sport 68 udp dport 67 accept',
    'icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept',
    'meta l4proto tcp reject with tcp reset',
    'reject',
  ];
}
