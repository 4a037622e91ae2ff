// Applications' UDP, and how each link carries it.
import type { VNode } from 'preact';
import { flowKind, shareOf } from '../../src/control/call-words.ts';
import { linkTitle } from '../../src/control/dashboard-words.ts';
import type { FlowPathStatus, FlowStatus } from '../../src/control/status.ts';
import { formatBytes } from '../../src/control/units.ts';
import { useAgent } from '../agent.ts';
import { Badge, Bar, Card } from '../parts/layout.tsx';
import { formatRtt, hueOf } from '../parts/links.ts';
import { bytesOf } from './connection-rows.ts';

/** The busiest are shown, and the filter finds the rest. */
const FLOWS_SHOWN = 20;

export function matchingFlows(flows: readonly FlowStatus[], filter: string): FlowStatus[] {
  const words = filter.toLowerCase().split(/\s+/);
  return flows.filter((flow) => {
    const text = ['udp', flow.destination, flow.route, flowKind(flow), ...flow.paths.map(({ link }) => link)].join(' ');
    return words.every((word) => text.toLowerCase().includes(word));
  });
}

export function Flows({ flows }: { flows: readonly FlowStatus[] }): VNode {
  const shown = flows.toSorted((a, b) => bytesOf(b) - bytesOf(a)).slice(0, FLOWS_SHOWN);
  const entry = (flow: FlowStatus, index: number): VNode => (
    <details key={flow.id} open={index === 0 || undefined}>
      <summary title={flow.reason}>
        <strong class="clip">{flow.destination}</strong>
        <Badge tone={flow.route === 'direct' ? undefined : 'info'}>{flowKind(flow)}</Badge>
        <span class="muted">
          {formatBytes(bytesOf(flow))}
          {flow.saved > 0 && ` · the second link saved ${flow.saved.toLocaleString('en')}`}
        </span>
      </summary>
      {flow.route === 'direct' && <p>{flow.reason}</p>}
      {flow.paths.length > 0 && <FlowPaths paths={flow.paths} />}
    </details>
  );
  return (
    <Card
      title="Calls and other UDP"
      about={flows.length > shown.length && `The busiest ${shown.length} of ${flows.length}.`}
    >
      <div class="flows">{shown.map(entry)}</div>
    </Card>
  );
}

export function FlowPaths({ paths }: { paths: readonly FlowPathStatus[] }): VNode {
  const { links } = useAgent().status;
  const line = (path: FlowPathStatus): VNode => (
    <tr key={path.link} class={hueOf(path.link, links)}>
      <th scope="row">
        <strong>{path.transport === 'stream' ? 'Inside TCP' : linkTitle(path.link, links)}</strong>{' '}
        <span class="muted">{path.state}</span>
      </th>
      <td class="share">
        {Math.round(100 * shareOf(path, paths))}%
        <Bar fraction={shareOf(path, paths)} />
      </td>
      <td>{formatRtt(path.rttMs)}</td>
      <td>{path.jitterMs === undefined ? '–' : `${path.jitterMs} ms`}</td>
      <td>{path.lossPercent === undefined ? '–' : `${path.lossPercent}%`}</td>
    </tr>
  );
  return (
    <table class="flow-paths" aria-label="Links of the flow">
      <thead>
        <tr>
          <th>Link</th>
          <th class="share">Share</th>
          <th>RTT</th>
          <th>Jitter</th>
          <th>Loss</th>
        </tr>
      </thead>
      <tbody>{paths.map(line)}</tbody>
    </table>
  );
}
