// The UDP transport as a converter runs it, with the connections to its port that serve encrypted tunnels.
import type { Duplex } from 'node:stream';
import type { ManagementServer } from '../management/api.ts';
import type { Stream } from '../mptcp/stream.ts';
import { toDuplex } from '../streams/duplex.ts';
import type { Link } from '../tcp/link.ts';
import type { UdpServer } from '../transport/udp/api.ts';
import { STREAM_PREAMBLE } from '../transport/udp/packet-stream.ts';
import type { Negotiator } from './negotiator.ts';
import type { Session } from './relay.ts';

/** A revoked device's tunnels carry its resets and the reason first. Its requests are refused meanwhile. */
export const REVOCATION_DELAY_MS = 500;

/** Every request that reaches a negotiator is authorised, so its tunnel is no stranger's. */
export function vouching(udp: () => UdpServer | undefined): Negotiator {
  return ({ stream }) => {
    for (const { link } of stream.subflows()) udp()?.vouch(link);
    return undefined;
  };
}

export function* linksOf(sessions: Iterable<Pick<Session, 'stream'>>): Generator<Link> {
  for (const { stream } of sessions) {
    for (const { link, state } of stream.subflows()) if (state !== 'connecting') yield link;
  }
}

/**
 * Takes a connection that began with `bytes`, which are no Convert message. Inside an encrypted tunnel it is the
 * device's management connection; outside, it may be such a tunnel's carrier. False if it is neither.
 */
export function serveForeign(
  udp: Pick<UdpServer, 'deviceOf' | 'acceptStream'>,
  management: Pick<ManagementServer, 'acceptTunnelled'>,
  stream: Stream,
  bytes: Buffer,
): boolean {
  const { local, remote } = stream;
  const resume = (from: number): Duplex => {
    const duplex = toDuplex(stream);
    duplex.unshift(bytes.subarray(from));
    return duplex;
  };
  if (stream.subflows().some(({ link }) => udp.deviceOf(link) !== undefined)) {
    stream.setPeerClass('authorized');
    management.acceptTunnelled(resume(0), remote.address);
  } else if (bytes.subarray(0, STREAM_PREAMBLE.length).equals(STREAM_PREAMBLE)) {
    udp.acceptStream(resume(STREAM_PREAMBLE.length), { local, remote }, () => stream.setPeerClass('authorized'));
  } else return false;
  return true;
}
