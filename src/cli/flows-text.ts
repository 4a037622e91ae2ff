// UDP flows and test calls, for people.
import { callVerdict, flowKind, shareOf } from '../control/call-words.ts';
import type { CallResult, FlowPathStatus, FlowStatus } from '../control/status.ts';
import { formatBytes } from '../control/units.ts';
import { formatRtt, heading, table } from './format.ts';

const FLOWS_SHOWN = 10;
const COLUMNS = ['SHARE', 'RTT', 'JITTER', 'LOSS', 'IN', 'OUT'];

export function flowsText(flows: readonly FlowStatus[], all: boolean): string[] {
  if (flows.length === 0) return [];
  const volume = ({ bytesIn, bytesOut }: FlowStatus): number => bytesIn + bytesOut;
  const shown = flows.toSorted((a, b) => volume(b) - volume(a)).slice(0, all ? Infinity : FLOWS_SHOWN);
  const rows = shown.flatMap((flow) => {
    const { destination, route, bytesIn, bytesOut, saved, reason, paths } = flow;
    const totals = [formatBytes(bytesIn), formatBytes(bytesOut), route === 'direct' ? '-' : String(saved)];
    return [[destination, flowKind(flow), '', '', '', '', ...totals, reason], ...pathRows(paths, '  ')];
  });
  const hidden = flows.length - shown.length;
  return [
    ...table([heading('UDP FLOW', 'KIND', ...COLUMNS, 'SAVED', 'WHY'), ...rows]),
    ...(hidden > 0 ? [`and ${hidden} more; --all lists them`] : []),
  ];
}

export function callText(result: CallResult): string {
  const links = table([heading('LINK', 'STATE', ...COLUMNS), ...pathRows(result.paths, '')]);
  return [callVerdict(result), '', ...links].join('\n');
}

function pathRows(paths: readonly FlowPathStatus[], indent: string): string[][] {
  return paths.map((path) => [
    indent + path.link,
    path.state,
    `${Math.round(100 * shareOf(path, paths))}%`,
    formatRtt(path.rttMs),
    path.jitterMs === undefined ? '-' : `${path.jitterMs} ms`,
    path.lossPercent === undefined ? '-' : `${path.lossPercent}%`,
    formatBytes(path.bytesIn),
    formatBytes(path.bytesOut),
  ]);
}
