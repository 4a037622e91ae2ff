// Statuses that the trial cannot reach: a login page, an administrator's locks, thousands of connections.
import type { AgentEvent, ConnectionStatus, LinkStatus, Status } from '../../../src/control/status.ts';

export const NOW = Date.UTC(2026, 4, 12, 9, 30);

export function sampleLink(changes: Partial<LinkStatus> = {}): LinkStatus {
  return {
    name: 'wlan0',
    kind: 'wifi',
    use: 'on',
    state: 'up',
    metered: false,
    addresses: ['192.0.2.17'],
    bytesIn: 0,
    bytesOut: 0,
    rttMs: 21,
    loss: 0.004,
    usage: { day: 1.84e9, month: 41.2e9 },
    transport: 'tun',
    ...changes,
  };
}

export function sampleCellular(changes: Partial<LinkStatus> = {}): LinkStatus {
  return sampleLink({
    name: 'wwan0',
    kind: 'cellular',
    metered: true,
    settings: { caps: { monthly: 10e9, resetDay: 1, warnPercent: 80 } },
    rttMs: 48,
    loss: 0,
    usage: { day: 312e6, month: 3.4e9, monthlyCap: 10e9 },
    transport: 'udp',
    transportReason: 'This network strips MPTCP, so it is carried in UDP.',
    ...changes,
  });
}

export function sampleConnection(id: number): ConnectionStatus {
  const route = id % 7 === 3 ? 'direct' : id % 5 === 4 ? 'bypass' : 'converter';
  const subflow = (link: string, bytesIn: number, rttMs: number) => ({
    link,
    local: `192.0.2.17:${40_000 + id}`,
    remote: '198.51.100.2:5124',
    state: 'active' as const,
    transport: 'tun' as const,
    rttMs,
    window: rttMs * 5800,
    retransmissions: id % 4,
    gaps: id % 3,
    bytesIn,
    bytesOut: 1200,
  });
  const bytes = 1000 * 3 ** (id % 13);
  const share = route === 'direct' ? 1 : 0.35 + (id % 6) / 10;
  const reasons = {
    converter: 'No rule matches, and the server is not known to speak MPTCP.',
    bypass: 'The server speaks MPTCP itself.',
    direct: 'Rule 1 sends it direct.',
  };
  return {
    id,
    destination: `${['video', 'mail', 'files', 'www', 'chat'][id % 5]}${id}.example.org:443`,
    route,
    reason: reasons[route],
    source: 'proxy',
    protocol: route === 'direct' ? 'tcp' : 'mptcp-v1',
    openedAt: NOW - 6e6 + id * 1000,
    bytesIn: bytes,
    bytesOut: 2400,
    extensions: route === 'converter' ? ['authentication', 'controlStream'] : [],
    subflows: [subflow('wlan0', bytes * share, 21), subflow('wwan0', bytes * (1 - share), 48)].slice(
      0,
      share < 1 ? 2 : 1,
    ),
  };
}

export function sampleStatus(changes: Partial<Status> = {}): Status {
  return {
    version: '1.2.3',
    runBy: 'command',
    time: NOW,
    startedAt: NOW - 7e6,
    trial: false,
    state: 'bonded',
    mode: 'bond',
    proxy: { address: '127.0.0.1:1080', pacUrl: 'http://127.0.0.1:1080/proxy.pac', needsPassword: false },
    capture: false,
    helper: { state: 'helper' },
    links: [sampleLink(), sampleCellular()],
    converters: [{ name: 'converter.example.org:5124', state: 'up', active: true, rttMs: 21 }],
    connectionCount: changes.connections?.length ?? 0,
    connections: [],
    incoming: [],
    notices: [],
    locked: [],
    counters: { segmentsSent: 1_204_551, retransmissions: 412, joinsAccepted: 96, fallbacks: 0 },
    ...changes,
  };
}

export const SAMPLE_EVENTS: AgentEvent[] = (
  [
    ['info', 'agent', 'Plait started.'],
    ['warning', 'failover', 'wlan0 stopped answering. Traffic moved to wwan0.'],
    ['info', 'link', 'wlan0 works again.'],
    ['error', 'converter', 'converter.example.org does not answer.'],
    ['warning', 'cap', 'wwan0 has used 80% of its monthly cap.'],
  ] as const
).map(([level, kind, text], index) => ({ id: index + 1, time: NOW - (9 - index) * 317_000, level, kind, text }));
