// `plait status` for people.
import { formatPath } from '../config/error.ts';
import { isBlocked, rateBetween } from '../control/dashboard-words.ts';
import type { ConnectionStatus, Level, LinkState, LinkStatus, Status } from '../control/status.ts';
import { formatBytes, formatRate } from '../control/units.ts';
import { flowsText } from './flows-text.ts';
import { formatRtt, heading, paint, table, type Cell, type Style } from './format.ts';

export interface StatusTextOptions {
  /** An earlier status, to work rates out from. */
  readonly previous?: Status;
  /** Every connection, and the counters. */
  readonly all?: boolean;
}

const CONNECTIONS_SHOWN = 10;

const SUMMARIES: Readonly<Record<Status['state'], Cell>> = {
  bonded: { text: 'Bonded: connections can use more than one link.', style: ['bold', 'green'] },
  single: { text: 'Connected through a converter, on one link.', style: ['bold', 'green'] },
  direct: { text: 'Direct: connections go without a converter.', style: ['bold', 'yellow'] },
  offline: { text: 'Offline: no link works.', style: ['bold', 'red'] },
  paused: { text: 'Paused.', style: ['bold', 'yellow'] },
};

const BLOCKED: Cell = { text: 'Blocked: nothing is sent until it can be encrypted.', style: ['bold', 'red'] };

const LINK_STYLES: Readonly<Record<LinkState, Style>> = {
  up: 'green',
  standby: 'cyan',
  weak: 'yellow',
  stalled: 'red',
  portal: 'yellow',
  blocked: 'red',
  capped: 'yellow',
  down: 'red',
  off: 'dim',
};

const LEVELS: Readonly<Record<Level, Cell>> = {
  info: { text: 'Note:', style: 'cyan' },
  warning: { text: 'Warning:', style: 'yellow' },
  error: { text: 'Problem:', style: 'red' },
};

const LOCKED_BY: Readonly<Record<string, string>> = {
  pushed: "your administrator's policy",
  managed: 'the managed file',
};

export function statusText(status: Status, { previous, all = false }: StatusTextOptions = {}): string {
  const sections = [
    overview(status),
    links(status, previous),
    converters(status),
    remarks(status),
    connections(status, all),
    flowsText(status.flows ?? [], all),
    all ? counters(status) : [],
  ];
  return sections
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.join('\n'))
    .join('\n\n');
}

function overview(status: Status): string[] {
  const { encryption, enrolment, proxy } = status;
  const rows: Cell[][] = [
    ['Mode', status.mode],
    ['Proxy', proxy.address + (proxy.needsPassword ? ', with a password' : '')],
  ];
  if (status.capture) rows.push(['Capture', "on, for every application's TCP and UDP"]);
  if (encryption && (enrolment || encryption.setting === 'required')) {
    rows.push(['Encryption', `${encryption.setting}. ${encryption.text}`]);
  }
  if (enrolment) {
    const policy = enrolment.policy ? `, policy ${enrolment.policy}` : '';
    rows.push(['Enrolled', `as ${enrolment.device} with ${enrolment.converter} (${enrolment.state}${policy})`]);
  }
  for (const [origin, by] of Object.entries(LOCKED_BY)) {
    const paths = status.locked.filter((setting) => setting.origin === origin).map(({ path }) => formatPath(path));
    if (paths.length > 0) rows.push(['Locked', `${paths.join(', ')} (by ${by})`]);
  }
  for (const { port, external, reason } of status.incoming) {
    rows.push(['Incoming', `port ${port}: ${external ? `reached at ${external}` : (reason ?? 'not mapped yet')}`]);
  }
  return [
    paint(isBlocked(status) ? BLOCKED : SUMMARIES[status.state]) +
      (status.paused ? ` ${paint(status.paused.reason)}` : ''),
    ...(status.trial ? ['This is the trial: its links are emulated.'] : []),
    ...table(rows),
  ];
}

function links(status: Status, previous: Status | undefined): string[] {
  if (status.links.length === 0) return ['No link was found.'];
  const traffic = (link: LinkStatus, direction: 'bytesIn' | 'bytesOut'): string => {
    const before = previous?.links.find(({ name }) => name === link.name);
    if (!previous || !before || status.time <= previous.time) return formatBytes(link[direction]);
    return formatRate(rateBetween(before, link, status.time - previous.time)[direction === 'bytesIn' ? 'down' : 'up']);
  };
  const used = (bytes: number, cap: number | undefined): string =>
    formatBytes(bytes) + (cap === undefined ? '' : ` of ${formatBytes(cap)}`);
  return table([
    heading('LINK', 'KIND', 'USE', 'STATE', 'VIA', 'RTT', 'IN', 'OUT', 'TODAY', 'MONTH'),
    ...status.links.map((link) => [
      link.name,
      link.kind,
      link.use,
      { text: link.state, style: LINK_STYLES[link.state] },
      link.encrypted ? `${link.transport}, encrypted` : (link.transport ?? '-'),
      formatRtt(link.rttMs),
      traffic(link, 'bytesIn'),
      traffic(link, 'bytesOut'),
      used(link.usage.day, link.usage.dailyCap),
      used(link.usage.month, link.usage.monthlyCap),
    ]),
  ]);
}

function converters(status: Status): string[] {
  if (status.converters.length === 0) return [];
  return table([
    heading('CONVERTER', 'STATE', 'RTT'),
    ...status.converters.map(({ name, state, active, rttMs, reason }) => [
      name,
      active ? `${state}, in use` : state,
      formatRtt(rttMs),
      reason ?? '',
    ]),
  ]);
}

function remarks(status: Status): string[] {
  const sentences = (...parts: (string | undefined)[]): string => parts.filter(Boolean).join(' ');
  const told = (sentence: string): boolean => status.notices.some(({ text }) => text.startsWith(sentence));
  const ofLinks = status.links.flatMap(({ name, reason, remedy, transport, transportReason }) => {
    const text = sentences(
      reason && !told(reason) ? sentences(reason, remedy) : undefined,
      transport === 'tun' || !transportReason || told(transportReason) ? undefined : transportReason,
    );
    return text ? [paint(`${name}: ${text}`)] : [];
  });
  const notices = status.notices.map(({ level, text, remedy }) => {
    return `${paint(LEVELS[level])} ${paint(sentences(text, remedy))}`;
  });
  const ofEnrolment = (status.enrolment?.notices ?? []).filter((text) => !told(text));
  return [...ofLinks, ...notices, ...ofEnrolment.map((text) => `${paint(LEVELS.info)} ${paint(text)}`)];
}

function connections(status: Status, all: boolean): string[] {
  if (status.connectionCount === 0) return status.flows?.length ? [] : ['No connection is open.'];
  const volume = ({ bytesIn, bytesOut }: ConnectionStatus): number => bytesIn + bytesOut;
  const shown = status.connections
    .toSorted((a, b) => volume(b) - volume(a))
    .slice(0, all ? Infinity : CONNECTIONS_SHOWN);
  const rows = shown.flatMap(({ destination, route, bytesIn, bytesOut, reason, subflows }) => [
    [destination, route, '', formatBytes(bytesIn), formatBytes(bytesOut), reason],
    ...subflows.map(({ link, state, rttMs, bytesIn, bytesOut }) => [
      `  ${link}`,
      state,
      formatRtt(rttMs),
      formatBytes(bytesIn),
      formatBytes(bytesOut),
    ]),
  ]);
  const hidden = status.connectionCount - shown.length;
  return [
    ...table([heading('CONNECTION', 'ROUTE', 'RTT', 'IN', 'OUT', 'WHY'), ...rows]),
    ...(hidden > 0 ? [`and ${hidden} more; --all lists them`] : []),
  ];
}

function counters(status: Status): string[] {
  const rows = Object.entries(status.counters).filter(([, count]) => count > 0);
  if (rows.length === 0) return [];
  return table([heading('COUNTER', 'COUNT'), ...rows.map(([name, count]) => [name, String(count)])]);
}
