// A connection's subflows, with the figures of the direction in which its data flows.
import type { VNode } from 'preact';
import { useRef } from 'preact/hooks';
import { linkTitle, NO_RATE, rateBetween } from '../../src/control/dashboard-words.ts';
import type { ConnectionStatus, SubflowStatus } from '../../src/control/status.ts';
import { formatBytes, formatRate } from '../../src/control/units.ts';
import { useAgent } from '../agent.ts';
import { Bar } from '../parts/layout.tsx';
import { formatRtt, hueOf, TRANSPORT_NAMES } from '../parts/links.ts';

/** Below this, in bits a second, a connection is taken to be idle, and is judged by its totals. */
const BUSY_RATE = 50_000;

interface Reading {
  readonly time: number;
  readonly connection: ConnectionStatus;
}

const keyOf = ({ link, local, remote }: SubflowStatus): string => `${link} ${local} ${remote}`;

export function Subflows({ connection }: { connection: ConnectionStatus }): VNode {
  const { links, time } = useAgent().status;
  const readings = useRef<{ before?: Reading; now: Reading }>({ now: { time, connection } });
  if (time !== readings.current.now.time)
    readings.current = { before: readings.current.now, now: { time, connection } };
  const { before } = readings.current;
  const elapsedMs = time - (before?.time ?? time);

  const { down, up } = rateBetween(before?.connection, connection, elapsedMs);
  const sending = Math.max(down, up) >= BUSY_RATE ? up > down : connection.bytesOut > connection.bytesIn;
  const bytesOf = (subflow: SubflowStatus): number => (sending ? subflow.bytesOut : subflow.bytesIn);
  const total = connection.subflows.reduce((sum, subflow) => sum + bytesOf(subflow), 0);

  const line = (subflow: SubflowStatus): VNode => {
    const earlier = before?.connection.subflows.find((other) => keyOf(other) === keyOf(subflow));
    const rate = earlier ? rateBetween(earlier, subflow, elapsedMs) : NO_RATE;
    const share = total > 0 ? bytesOf(subflow) / total : 0;
    const about = [
      subflow.link,
      subflow.state,
      subflow.transport && TRANSPORT_NAMES[subflow.transport],
      subflow.encrypted && 'encrypted',
      subflow.trusted && 'trusted',
    ];
    return (
      <tr key={keyOf(subflow)} class={hueOf(subflow.link, links)}>
        <th scope="row" title={`${subflow.local} to ${subflow.remote}`}>
          <strong>{linkTitle(subflow.link, links)}</strong>
          <p>{about.filter(Boolean).join(' · ')}</p>
        </th>
        <td class="share">
          {Math.round(100 * share)}%<span class="muted"> · {formatBytes(bytesOf(subflow))}</span>
          <Bar fraction={share} />
        </td>
        <td>{formatRate(sending ? rate.up : rate.down)}</td>
        <td>{formatRtt(subflow.rttMs || undefined)}</td>
        {sending && <td class="extra">{subflow.window ? formatBytes(subflow.window) : '–'}</td>}
        <td class="extra">{sending ? subflow.retransmissions : (subflow.gaps ?? '–')}</td>
      </tr>
    );
  };

  // The congestion window and the retransmissions are the sender's, so the laptop knows them only for uploads.
  return (
    <table aria-label="Subflows">
      <thead>
        <tr>
          <th>Subflow</th>
          <th class="share">{sending ? 'Sent' : 'Received'}</th>
          <th>Rate</th>
          <th>RTT</th>
          {sending && <th class="extra">Window</th>}
          <th class="extra" title={sending ? 'Retransmissions' : 'Gaps in what arrived, from loss or reordering'}>
            {sending ? 'Resent' : 'Gaps'}
          </th>
        </tr>
      </thead>
      <tbody>{connection.subflows.map(line)}</tbody>
    </table>
  );
}
