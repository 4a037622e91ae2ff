// The agent writes datagrams with any peer's address as their source. These rules let it do so only to sockets whose
// own datagrams it has been given, so that one user cannot forge datagrams for another's sockets.
import type { Family } from '../../packet/address.ts';
import { DNS_PORT } from '../dns/message.ts';
import { chain, ip } from './rules.ts';
import type { DeviceId } from './tun-device.ts';

/** DNS has rules of its own. */
export function answerChains(family: Family, tun: DeviceId, captureMark: number): string {
  const [source, destination] = [`${ip(family)} saddr . udp sport`, `${ip(family)} daddr . udp dport`];
  const captured = `meta oif ${tun.index} udp sport != ${DNS_PORT} udp dport != ${DNS_PORT}`;
  return [
    `set sockets { type ipv${family}_addr . inet_service; flags dynamic, timeout; timeout 5m; size 65536; }`,
    chain('note', 'filter hook postrouting priority 95', [
      `${captured} update @sockets { ${source} } ct mark 0 ct mark set ${captureMark}`,
    ]),
    chain('admit', 'filter hook input priority -10', [
      `meta iif != ${tun.index} accept`,
      'meta l4proto tcp accept',
      `udp sport ${DNS_PORT} accept`,
      `${destination} @sockets update @sockets { ${destination} } accept`,
      // An ICMP error has the mark of the flow that it quotes.
      `ct mark ${captureMark} accept`,
      'drop',
    ]),
  ].join('\n');
}
