// One connection opened up: why it took its route, and its subflows by interface.
import { X } from 'lucide';
import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { formatBytes } from '../../src/control/units.ts';
import type { ConnectionStatus } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Button } from '../parts/controls.tsx';
import { Badge, Facts } from '../parts/layout.tsx';
import { Subflows } from './subflows.tsx';

const PROTOCOL_NAMES = { tcp: 'TCP', 'mptcp-v0': 'MPTCP v0', 'mptcp-v1': 'MPTCP v1' } as const;
const SOURCE_NAMES = { proxy: 'The proxy', capture: 'Capture', incoming: 'A remote host' } as const;

/** `controlStream` becomes "Control stream". */
function extensionName(id: string): string {
  if (id === 'tcpAo') return 'TCP-AO';
  return id.charAt(0).toUpperCase() + id.slice(1).replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
}

export function ConnectionDetail({ opened, onClose }: { opened: ConnectionStatus; onClose: () => void }): VNode {
  const { connections } = useAgent().status;
  const live = connections.find(({ id }) => id === opened.id);
  // Its last figures stay to be read after it has closed.
  const last = useRef(opened);
  const connection = (last.current = live ?? last.current);
  const panel = useRef<HTMLElement>(null);
  useEffect(() => {
    const opener = document.activeElement;
    panel.current?.focus();
    return () => {
      if (opener instanceof HTMLElement) opener.focus();
    };
  }, []);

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
      {connection.subflows.length > 0 && <Subflows connection={connection} />}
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
