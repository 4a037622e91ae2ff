// How a converter can be dialled over one link, and the middlebox behaviour that rules each mode out.
import type { Endpoint } from '../../packet/address.ts';
import type { Path } from '../../tcp/link.ts';

export interface DialMode {
  /** The lowest that works is used. */
  readonly rank: number;
  readonly transport: 'tun' | 'udp' | 'tcp';
  /** The request rides in the SYN. Otherwise it follows the handshake, which costs a round trip. */
  readonly synData: boolean;
}

export const NATIVE: DialMode = { rank: 0, transport: 'tun', synData: true };
export const NATIVE_LATE: DialMode = { rank: 1, transport: 'tun', synData: false };
export const UDP: DialMode = { rank: 2, transport: 'udp', synData: true };
export const PLAIN: DialMode = { rank: 3, transport: 'tcp', synData: true };
export const PLAIN_LATE: DialMode = { rank: 4, transport: 'tcp', synData: false };
export const DIAL_MODES: readonly DialMode[] = [NATIVE, NATIVE_LATE, UDP, PLAIN, PLAIN_LATE];

export interface Approach {
  readonly mode: DialMode;
  readonly path: Path;
  readonly endpoint: Endpoint;
}

export function sameApproach(a: Approach, b: Approach): boolean {
  return a.mode === b.mode && a.path === b.path && a.endpoint === b.endpoint;
}

interface ObstacleKind {
  /** Completes "The network on wlan0 ...". */
  readonly text: string;
  /** The modes not to use once a connection has met it. */
  readonly bars: readonly DialMode[];
}

const NATIVE_MODES = [NATIVE, NATIVE_LATE];
const TCP_MODES = [...NATIVE_MODES, PLAIN, PLAIN_LATE];

export const OBSTACLES = {
  synDataDropped: { text: 'drops a SYN that carries data', bars: [] },
  optionsDropped: { text: 'drops packets that carry the MPTCP option', bars: [] },
  optionsStripped: { text: 'strips the MPTCP option', bars: NATIVE_MODES },
  // Plain TCP would deliver the changed bytes.
  payloadChanged: { text: 'changes the bytes that TCP carries', bars: TCP_MODES },
  // RFC 8803 section 8: a client that sees either of these two must stop using the converter.
  synDataRemoved: { text: "removes a SYN's data", bars: TCP_MODES },
  replyChanged: { text: "removes or changes the converter's reply", bars: TCP_MODES },
  joinsRefused: { text: 'does not let a second subflow join', bars: NATIVE_MODES },
  tcpBlocked: { text: 'lets no TCP through to the converter', bars: [] },
  udpBlocked: { text: 'lets no UDP through to the converter', bars: [] },
  mtuBlackHole: { text: 'drops large packets without a word', bars: [] },
} as const satisfies Record<string, ObstacleKind>;

export type Obstacle = keyof typeof OBSTACLES;

/** Such as `networkOptionsStripped`. */
export function obstacleCounter(obstacle: Obstacle): string {
  return `network${obstacle[0]!.toUpperCase()}${obstacle.slice(1)}`;
}

const CONSEQUENCES = new Map<DialMode | undefined, string>([
  [NATIVE, 'Plait works around it.'],
  [NATIVE_LATE, 'Plait sends its request after the handshake, which costs a round trip.'],
  [UDP, 'Plait carries MPTCP inside UDP there.'],
  [PLAIN, 'Plait uses plain TCP there, which cannot be bonded.'],
  [PLAIN_LATE, 'Plait uses plain TCP there, which cannot be bonded.'],
  [undefined, 'Plait does not use the converter there.'],
]);

export function describeObstacles(link: string, obstacles: readonly Obstacle[], mode: DialMode | undefined): string {
  const texts = obstacles.map((obstacle) => OBSTACLES[obstacle].text);
  const consequence = mode === NATIVE && obstacles.includes('mtuBlackHole') ? 'Plait sends smaller ones.' : undefined;
  return `The network on ${link} ${texts.join(', and ')}. ${consequence ?? CONSEQUENCES.get(mode)}`;
}
