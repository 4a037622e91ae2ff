// Keeps the firewall's probes inside the host. A SYN that has come through every rule, and is about to leave by a
// steered device, is discarded as though sent. One that is on its way anywhere else is dropped, and so reads as refused.
import type { LocalPorts } from '../../tcp/link.ts';
import { chain, deviceChain, set } from './rules.ts';
import type { DeviceId } from './tun-device.ts';

/** The SO_PRIORITY of a probe that asks for a verdict, and of one that asks whether its source port is free. */
export const PROBE_PRIORITY = { verdict: 3, port: 1 } as const;
/** After every rule of the host's, and before connection tracking records the flow. */
const LAST = 2_147_483_646;
/** Forwarding to a device that does not exist is the one way to discard a packet and report success. */
export const DISCARD = 'fwd to 2147483647';

/** Each Plait process on a host has its own ports, and so its own size. No link's MTU gives one this small. */
export function probeSizeFor({ first }: LocalPorts): number {
  return 540 + (first >> 10);
}

export function probeTables(probeSize: number, devices: readonly DeviceId[]): Map<string, string> {
  const probe = (...priorities: number[]): string =>
    `meta priority ${set(priorities.map((priority) => `0:${priority}`))} tcp option maxseg size ${probeSize}`;
  const anyProbe = probe(PROBE_PRIORITY.verdict, PROBE_PRIORITY.port);
  const portProbe = probe(PROBE_PRIORITY.port);
  const elsewhere = devices.length > 0 ? `meta oif != ${set(devices.map(({ index }) => index))}` : '';
  const judging = [
    'set asked { type inet_service; flags dynamic, timeout; timeout 1s; size 65535; }',
    chain('ask', 'filter hook output priority -400', [`${portProbe} update @asked { tcp sport }`]),
    chain('judge', `filter hook postrouting priority ${LAST}`, [
      `${anyProbe} ${elsewhere} drop`,
      // The NAT has changed the port, because the flow is another's.
      `${portProbe} tcp sport != @asked drop`,
      `${portProbe} delete @asked { tcp sport }`,
    ]),
  ];
  const discarding = devices.map((device) => deviceChain('keep', 'egress', device, LAST, [`${anyProbe} ${DISCARD}`]));
  return new Map([
    [`inet plait_probes_${probeSize}`, judging.join('\n')],
    [`netdev plait_probes_${probeSize}`, discarding.join('\n')],
  ]);
}
