// Every open connection. Only the rows in sight are in the document, so thousands scroll as smoothly as ten.
import { ArrowDownUp, ChevronDown, ChevronUp, SearchX } from 'lucide';
import type { VNode } from 'preact';
import { useMemo, useRef, useState } from 'preact/hooks';
import { linkTitle } from '../../src/control/dashboard-words.ts';
import { formatBytes, formatRate } from '../../src/control/units.ts';
import type { ConnectionStatus, Status } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Copyable } from '../parts/controls.tsx';
import { Icon } from '../parts/icon.tsx';
import { Badge, Empty, ViewHeader } from '../parts/layout.tsx';
import { hueOf } from '../parts/links.ts';
import { ConnectionDetail } from './connection-detail.tsx';
import { arrange, bytesOf, formatAge, ROUTE_NAMES, rowsOf, type ConnectionRow, type Order } from './connection-rows.ts';
import { Flows, matchingFlows } from './flows.tsx';

/** As in lists.css. */
const ROW_HEIGHT = 50;
const SPARE_ROWS = 8;

const COLUMNS: Record<Order['column'], string> = {
  destination: 'Destination',
  route: 'Route',
  links: 'Links',
  rate: 'Speed',
  data: 'Data',
  age: 'Age',
};

export function Connections(): VNode {
  const { status } = useAgent();
  const [filter, setFilter] = useState('');
  const [order, setOrder] = useState<Order>({ column: 'age', descending: false });
  const [opened, setOpened] = useState<ConnectionStatus>();
  const previous = useRef<Status>(undefined);
  const all = useMemo(() => {
    const rows = rowsOf(previous.current, status);
    previous.current = status;
    return rows;
  }, [status]);
  const rows = useMemo(() => arrange(all, filter, order), [all, filter, order]);
  const flows = matchingFlows(status.flows ?? [], filter);
  const total = status.connectionCount + (status.flows?.length ?? 0);
  const count = status.connectionCount.toLocaleString('en');

  return (
    <>
      <ViewHeader
        title="Connections"
        about={filter.trim() ? `${rows.length.toLocaleString('en')} of ${count} open` : `${count} open`}
        action={
          <input
            type="search"
            class="filter"
            aria-label="Filter connections"
            placeholder="Filter by host, route or link"
            value={filter}
            onInput={(event) => setFilter(event.currentTarget.value)}
          />
        }
      />
      {flows.length > 0 && <Flows flows={flows} />}
      {rows.length > 0 && <Table rows={rows} order={order} opened={opened?.id} onOrder={setOrder} onOpen={setOpened} />}
      {rows.length + flows.length === 0 && total > 0 && (
        <Empty icon={SearchX} title="Nothing matches" about="Try part of a host’s name, a route, or an interface." />
      )}
      {total === 0 && (
        <Empty
          icon={ArrowDownUp}
          title="No connections yet"
          about="They appear here as soon as an app uses Plait’s proxy."
          action={<Copyable label="the proxy’s address" text={status.proxy.address} />}
        />
      )}
      {opened && <ConnectionDetail key={opened.id} opened={opened} onClose={() => setOpened(undefined)} />}
    </>
  );
}

interface TableProps {
  rows: readonly ConnectionRow[];
  order: Order;
  opened: number | undefined;
  onOrder: (order: Order) => void;
  onOpen: (connection: ConnectionStatus | undefined) => void;
}

function Table({ rows, order, opened, onOrder, onOpen }: TableProps): VNode {
  const { status } = useAgent();
  const [topRow, setTopRow] = useState(0);
  const shown = Math.ceil(screen.height / ROW_HEIGHT) + 2 * SPARE_ROWS;
  const first = Math.max(0, Math.min(topRow - SPARE_ROWS, rows.length - shown));
  const spacer = (count: number): VNode | false =>
    count > 0 && <tr aria-hidden="true" style={{ height: `${count * ROW_HEIGHT}px` }} />;

  const header = (column: Order['column']): VNode => {
    const current = column === order.column;
    const descending = current ? !order.descending : ['links', 'rate', 'data'].includes(column);
    return (
      <th key={column} class={column} aria-sort={current ? (order.descending ? 'descending' : 'ascending') : undefined}>
        <button type="button" onClick={() => onOrder({ column, descending })}>
          {COLUMNS[column]}
          {current && <Icon shape={order.descending ? ChevronDown : ChevronUp} />}
        </button>
      </th>
    );
  };

  const line = ({ connection, rate }: ConnectionRow, index: number): VNode => (
    <tr
      key={connection.id}
      aria-rowindex={first + index + 2}
      onClick={() => onOpen(connection.id === opened ? undefined : connection)}
    >
      <td class="destination">
        <button type="button" class="clip" aria-expanded={connection.id === opened}>
          {connection.destination}
        </button>
        <p class="clip">{connection.reason}</p>
      </td>
      <td class="route">
        <Badge tone={connection.route === 'direct' ? undefined : connection.route === 'bypass' ? 'good' : 'info'}>
          {ROUTE_NAMES[connection.route]}
        </Badge>
      </td>
      <td class="links">
        <Shares connection={connection} />
      </td>
      <td class="rate">{rate >= 500 ? formatRate(rate) : <span class="muted">idle</span>}</td>
      <td class="data">{formatBytes(bytesOf(connection))}</td>
      <td class="age">{formatAge(status.time - connection.openedAt)}</td>
    </tr>
  );

  return (
    <div class="card connections" onScroll={(e) => setTopRow(Math.floor(e.currentTarget.scrollTop / ROW_HEIGHT))}>
      <table aria-label="Open connections" aria-rowcount={rows.length + 1}>
        <thead>
          <tr aria-rowindex={1}>{(Object.keys(COLUMNS) as Order['column'][]).map(header)}</tr>
        </thead>
        <tbody>
          {spacer(first)}
          {rows.slice(first, first + shown).map(line)}
          {spacer(rows.length - first - shown)}
        </tbody>
      </table>
    </div>
  );
}

function Shares({ connection: { subflows } }: { connection: ConnectionStatus }): VNode {
  const { links } = useAgent().status;
  const names = [...new Set(subflows.map(({ link }) => linkTitle(link, links)))].join(' + ');
  return (
    <>
      <span class="shares" aria-hidden="true">
        {subflows.map((subflow, index) => (
          <span key={index} class={hueOf(subflow.link, links)} style={{ flexGrow: bytesOf(subflow) + 1 }} />
        ))}
      </span>
      <p class="clip">{names}</p>
    </>
  );
}
