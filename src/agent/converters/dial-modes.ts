// The ways to a converter over one link, and what can stand in them.
import type { Endpoint } from '../../packet/address.ts';
import type { Path } from '../../tcp/link.ts';

export interface Way {
  /** The lowest that works is used. */
  readonly rank: number;
  readonly transport: 'tun' | 'udp' | 'tcp';
  /** The request rides in the SYN. Otherwise it follows the handshake, which costs a round trip. */
  readonly synData: boolean;
}

export const NATIVE: Way = { rank: 0, transport: 'tun', synData: true };
export const NATIVE_LATE: Way = { rank: 1, transport: 'tun', synData: false };
export const UDP: Way = { rank: 2, transport: 'udp', synData: true };
export const PLAIN: Way = { rank: 3, transport: 'tcp', synData: true };
export const PLAIN_LATE: Way = { rank: 4, transport: 'tcp', synData: false };
export const WAYS: readonly Way[] = [NATIVE, NATIVE_LATE, UDP, PLAIN, PLAIN_LATE];

export interface Approach {
  readonly way: Way;
  readonly path: Path;
  readonly endpoint: Endpoint;
}

export function sameApproach(a: Approach, b: Approach): boolean {
  return a.way === b.way && a.path === b.path && a.endpoint === b.endpoint;
}

interface ObstacleKind {
  /** Completes "The network on wlan0 ...". */
  readonly text: string;
  /** The ways not to use once a connection has met it. */
  readonly bars: readonly Way[];
}

const NATIVE_WAYS = [NATIVE, NATIVE_LATE];
const TCP_WAYS = [...NATIVE_WAYS, PLAIN, PLAIN_LATE];

export const OBSTACLES = {
  synDataDropped: { text: 'drops a SYN that carries data', bars: [] },
  optionsDropped: { text: 'drops packets that carry the MPTCP option', bars: [] },
  optionsStripped: { text: 'strips the MPTCP option', bars: NATIVE_WAYS },
  // Plain TCP would deliver the changed bytes.
  payloadChanged: { text: 'changes the bytes that TCP carries', bars: TCP_WAYS },
  // RFC 8803 section 8: a client that sees either of these two must stop using the converter.
  synDataRemoved: { text: "removes a SYN's data", bars: TCP_WAYS },
  replyChanged: { text: "removes or changes the converter's reply", bars: TCP_WAYS },
  joinsRefused: { text: 'does not let a second subflow join', bars: NATIVE_WAYS },
  tcpBlocked: { text: 'lets no TCP through to the converter', bars: [] },
  udpBlocked: { text: 'lets no UDP through to the converter', bars: [] },
  mtuBlackHole: { text: 'drops large packets without a word', bars: [] },
} as const satisfies Record<string, ObstacleKind>;

export type Obstacle = keyof typeof OBSTACLES;

/** Such as `networkOptionsStripped`. */
export function obstacleCounter(obstacle: Obstacle): string {
  return `network${obstacle[0]!.toUpperCase()}${obstacle.slice(1)}`;
}

const CONSEQUENCES = new Map<Way | undefined, string>([
  [NATIVE, 'Plait works around it.'],
  [NATIVE_LATE, 'Plait sends its request after the handshake, which costs a round trip.'],
  [UDP, 'Plait carries MPTCP inside UDP there.'],
  [PLAIN, 'Plait uses plain TCP there, which cannot be bonded.'],
  [PLAIN_LATE, 'Plait uses plain TCP there, which cannot be bonded.'],
  [undefined, 'Plait does not use the converter there.'],
]);

export function describeObstacles(link: string, obstacles: readonly Obstacle[], way: Way | undefined): string {
  const texts = obstacles.map((obstacle) => OBSTACLES[obstacle].text);
  const consequence = way === NATIVE && obstacles.includes('mtuBlackHole') ? 'Plait sends smaller ones.' : undefined;
  return `The network on ${link} ${texts.join(', and ')}. ${consequence ?? CONSEQUENCES.get(way)}`;
}
