// What is compared, and on which links.
import type { Socket } from 'node:net';
import { type Lab, type LabOptions, type LinkName, LINKS, ORIGIN } from '../../lab/harness/index.ts';

export const PROFILES = {
  even: { wifi0: { mbit: 50, rttMs: 20, queueMs: 40 }, cell0: { mbit: 50, rttMs: 20, queueMs: 40 } },
  cafe: { wifi0: { mbit: 30, rttMs: 30, queueMs: 40, loss: 0.009 }, cell0: { mbit: 40, rttMs: 60, queueMs: 800 } },
  lopsided: { wifi0: { mbit: 200, rttMs: 10, queueMs: 20 }, cell0: { mbit: 10, rttMs: 120, queueMs: 500 } },
  unshaped: {},
} satisfies Record<string, LabOptions>;

export type Profile = keyof typeof PROFILES;

/** Opens a connection from the laptop to a port of the origin. */
export type Dial = (port: number) => Promise<Socket>;
export type Subject = (lab: Lab) => Promise<Dial>;

const throughSocks =
  (lab: Lab): Dial =>
  (port) =>
    lab.dial({ port });

export const plait =
  (transport: 'tun' | 'udp', mode = 'bond'): Subject =>
  async (lab) => {
    await lab.startConverter();
    await lab.startAgent({ transport, mode });
    return throughSocks(lab);
  };

export const kernel =
  (congestion: string): Subject =>
  async (lab) => {
    await Promise.all([lab.startKernelConverter({ congestion }), lab.startKernelAgent({ congestion })]);
    return throughSocks(lab);
  };

/** Plain TCP with BBR, straight to the origin. */
const single =
  (link: LinkName): Subject =>
  async (lab) => {
    // For its routing rules, which send a socket out by the link whose address it has.
    await lab.enableKernelSubflows();
    return (port) => lab.laptop.connect({ address: ORIGIN, port }, { from: `${LINKS[link].net4}2`, congestion: 'bbr' });
  };

export const COLUMNS = ['Plait', 'Plait over UDP', 'Kernel MPTCP', 'Best single link'];

/** For each column, its candidates: the best one stands for it. Alone, only `links` are tried. */
export function candidates(links: readonly LinkName[]): Subject[][] {
  return [[plait('tun')], [plait('udp')], [kernel('bbr'), kernel('cubic')], links.map(single)];
}
