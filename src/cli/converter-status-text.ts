// `plait status` for people, on a converter's host.
import type { ConverterStatus } from '../converter/api.ts';
import { formatBytes } from '../control/units.ts';
import { type Cell, formatRtt, heading, paint, table } from './format.ts';

const CONNECTIONS_SHOWN = 10;

const SUMMARIES: Readonly<Record<ConverterStatus['state'], Cell>> = {
  serving: { text: 'The converter is serving.', style: ['bold', 'green'] },
  draining: { text: 'The converter is draining: it refuses new connections.', style: ['bold', 'yellow'] },
};

export function converterStatusText(status: ConverterStatus, { all = false }: { readonly all?: boolean } = {}): string {
  const counted = Object.entries(status.counters).filter(([name, value]) => value > 0 && (all || !name.includes('.')));
  const sections = [
    overview(status),
    titled(
      ['REFUSED ADDRESS', 'LAST ASKED', 'WHY'],
      // A converter that runs on from before an upgrade does not say.
      (status.unserved ?? []).map(({ address, secondsAgo }) => [
        address,
        `${secondsAgo} s ago`,
        'not enrolled, and not in "clients.allow"',
      ]),
    ),
    titled(
      ['MAPPED FOR', 'PORT', 'REACHED AT'],
      status.mappings.map(({ client, port, external }) => [client, String(port), external]),
    ),
    connections(status, all),
    titled(
      ['COUNTER', 'SINCE THE START'],
      counted.map(([name, value]) => [name, String(value)]),
    ),
  ];
  return sections
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.join('\n'))
    .join('\n\n');
}

function titled(titles: string[], rows: Cell[][]): string[] {
  return rows.length > 0 ? table([heading(...titles), ...rows]) : [];
}

function overview({ state, listen, clients, openConnections, pendingRequests, devices }: ConverterStatus): string[] {
  const rows = [
    ['Listening', listen.join(', ')],
    ['Clients', String(clients)],
    ['Connections', `${openConnections} open, ${pendingRequests} of them waiting for the server`],
  ];
  if (devices) rows.push(['Devices', `${devices.enrolled} enrolled, ${devices.connected} connected`]);
  return [paint(SUMMARIES[state]), ...table(rows)];
}

function connections(status: ConverterStatus, all: boolean): string[] {
  const shown = all ? status.connections : status.connections.slice(0, CONNECTIONS_SHOWN);
  const rows = shown.flatMap(({ client, direction, destination, protocol, subflows }) => {
    const first = [client, `${direction === 'outgoing' ? 'to' : 'from'} ${destination}`, protocol];
    if (subflows.length === 0) return [first];
    return subflows.map(({ remote, state, rttMs, bytesIn, bytesOut }, index) => [
      ...(index === 0 ? first : ['', '', '']),
      remote,
      state,
      formatRtt(rttMs),
      formatBytes(bytesIn),
      formatBytes(bytesOut),
    ]);
  });
  const lines = titled(['CLIENT', 'PEER', 'PROTOCOL', 'SUBFLOW', 'STATE', 'RTT', 'IN', 'OUT'], rows);
  const more = status.openConnections - shown.length;
  return more > 0 ? [...lines, `and ${more} more`] : lines;
}
