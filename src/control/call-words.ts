// What the command line and the page say of UDP flows and test calls.
import type { CallResult, FlowPathStatus, FlowStatus } from './status.ts';

export function callVerdict({ sent, lost, saved, rttMs, longestGapMs }: CallResult): string {
  if (rttMs === undefined) return `None of ${sent} packets came back.`;
  const loss = lost === 0 ? `All ${sent} packets came back` : `${lost} of ${sent} packets were lost`;
  const timing = `The round trip took ${rttMs} ms, and the longest gap was ${longestGapMs} ms.`;
  return `${loss}${saved > 0 ? `, and the second link saved ${saved} on the way there or back` : ''}. ${timing}`;
}

export function flowKind({ route, bulk }: FlowStatus): string {
  return route === 'direct' ? 'direct' : bulk ? 'bulk' : 'call';
}

/** Of all that the paths carried, copies included. */
export function shareOf(path: FlowPathStatus, paths: readonly FlowPathStatus[]): number {
  const total = paths.reduce((sum, { bytesIn, bytesOut }) => sum + bytesIn + bytesOut, 0);
  return total > 0 ? (path.bytesIn + path.bytesOut) / total : 0;
}
