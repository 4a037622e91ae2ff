import { createCounters } from '../../datagram/session.ts';

export const NAT_COUNTERS = {
  datagramsSent: 'Datagrams sent to clients.',
  datagramsReceived: 'Datagrams received from clients, each counted once.',
  datagramsCopied: 'Datagrams sent to a client on more than one link.',
  datagramsRepeated: 'Copies from clients that were not needed.',
  datagramsDropped: 'Datagrams that had no mapping, or no room on any link.',
  datagramFramesMalformed: 'Frames that could not be read.',
  datagramsFiltered: 'Datagrams from hosts that the client had not written to.',
  datagramsProhibited: 'Datagrams for banned destinations.',
  datagramsUnproven: 'Datagrams dropped because their tunnel had yet to prove its address.',
  datagramSessions: 'Datagram sessions opened.',
  datagramPathsRefused: 'Links that were refused a place in a datagram session.',
  udpMappings: 'UDP mappings made.',
  udpMappingsRefused: 'UDP mappings refused for a limit or a drain, or for want of a socket.',
} as const;

export type NatCounters = Record<keyof typeof NAT_COUNTERS, number>;

export function zeroNatCounters(): NatCounters {
  return {
    ...createCounters(),
    datagramsFiltered: 0,
    datagramsProhibited: 0,
    datagramsUnproven: 0,
    datagramSessions: 0,
    datagramPathsRefused: 0,
    udpMappings: 0,
    udpMappingsRefused: 0,
  };
}
