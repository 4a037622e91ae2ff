// One connection opened up: why it took its route, and its subflows by interface.
import { X } from 'lucide';
import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { formatBytes, linkTitle } from '../../src/control/dashboard-words.ts';
import type { ConnectionStatus, SubflowStatus } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Button } from '../parts/controls.tsx';
import { Badge, Bar, Facts } from '../parts/layout.tsx';
import { formatRtt, hueOf, TRANSPORT_NAMES } from '../parts/links.ts';
import { bytesOf } from './connection-rows.ts';

const PROTOCOL_NAMES = { tcp: 'TCP', 'mptcp-v0': 'MPTCP v0', 'mptcp-v1': 'MPTCP v1' } as const;
const SOURCE_NAMES = { proxy: 'The proxy', capture: 'Capture', incoming: 'A remote host' } as const;

/** `controlStream` becomes "Control stream". */
function extensionName(id: string): string {
  if (id === 'tcpAo') return 'TCP-AO';
  return id.charAt(0).toUpperCase() + id.slice(1).replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
}

export function ConnectionDetail({ opened, onClose }: { opened: ConnectionStatus; onClose: () => void }): VNode {
  const { connections, links } = useAgent().status;
  const live = connections.find(({ id }) => id === opened.id);
  // Its last figures stay to be read after it has closed.
  const last = useRef(opened);
  const connection = (last.current = live ?? last.current);
  const total = connection.subflows.reduce((sum, subflow) => sum + bytesOf(subflow), 0);
  const panel = useRef<HTMLElement>(null);
  useEffect(() => {
    const opener = document.activeElement;
    panel.current?.focus();
    return () => {
      if (opener instanceof HTMLElement) opener.focus();
    };
  }, []);

  const line = (subflow: SubflowStatus): VNode => {
    const share = total > 0 ? bytesOf(subflow) / total : 0;
    const about = [
      subflow.link,
      subflow.state,
      subflow.transport && TRANSPORT_NAMES[subflow.transport],
      subflow.encrypted && 'encrypted',
      subflow.trusted && 'trusted',
    ];
    return (
      <tr key={`${subflow.link} ${subflow.local} ${subflow.remote}`} class={hueOf(subflow.link, links)}>
        <th scope="row" title={`${subflow.local} to ${subflow.remote}`}>
          <strong>{linkTitle(subflow.link, links)}</strong>
          <p>{about.filter(Boolean).join(' · ')}</p>
        </th>
        <td class="share">
          {Math.round(100 * share)}%<span class="muted"> · {formatBytes(bytesOf(subflow))}</span>
          <Bar fraction={share} />
        </td>
        <td>{formatRtt(subflow.rttMs || undefined)}</td>
        <td>{subflow.window ? formatBytes(subflow.window) : '–'}</td>
        <td>{subflow.retransmissions}</td>
      </tr>
    );
  };

  return (
    <section
      class="card detail"
      aria-label="Connection details"
      ref={panel}
      tabIndex={-1}
      onKeyDown={(event) => event.key === 'Escape' && onClose()}
    >
      <header>
        <div>
          <h2 class="clip">{connection.destination}</h2>
          <p>{connection.reason}</p>
        </div>
        {!live && <Badge>Closed</Badge>}
        <Button look="quiet" icon={X} label="Close details" onClick={onClose} />
      </header>
      {connection.subflows.length > 0 && (
        <table aria-label="Subflows">
          <thead>
            <tr>
              <th>Subflow</th>
              <th class="share">Share</th>
              <th>RTT</th>
              <th>Window</th>
              <th title="Retransmissions">Resent</th>
            </tr>
          </thead>
          <tbody>{connection.subflows.map(line)}</tbody>
        </table>
      )}
      <Facts
        facts={{
          Received: formatBytes(connection.bytesIn),
          Sent: formatBytes(connection.bytesOut),
          Protocol: PROTOCOL_NAMES[connection.protocol],
          From: SOURCE_NAMES[connection.source],
          Extensions: connection.extensions?.map(extensionName).join(', ') || undefined,
        }}
      />
    </section>
  );
}
