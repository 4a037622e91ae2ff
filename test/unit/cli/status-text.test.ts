import { expect, test } from 'vitest';
import { formatBytes } from '../../../src/control/units.ts';
import { statusText } from '../../../src/cli/status-text.ts';
import type { ConnectionStatus, LinkStatus, Status } from '../../../src/control/status.ts';

const wifi: LinkStatus = {
  name: 'wlan0',
  kind: 'wifi',
  use: 'on',
  state: 'up',
  metered: false,
  addresses: ['192.0.2.7'],
  bytesIn: 12_500_000,
  bytesOut: 240_000,
  rttMs: 21.4,
  usage: { day: 12_740_000, month: 3e9 },
  transport: 'tun',
};

const connection: ConnectionStatus = {
  id: 1,
  destination: 'example.org:443',
  route: 'converter',
  reason: 'No rule matched.',
  source: 'proxy',
  protocol: 'mptcp-v1',
  openedAt: 0,
  bytesIn: 12e6,
  bytesOut: 900,
  subflows: [
    {
      link: 'wlan0',
      local: '192.0.2.7:40000',
      remote: '198.51.100.2:5124',
      state: 'active',
      rttMs: 22,
      window: 65_536,
      retransmissions: 0,
      bytesIn: 12e6,
      bytesOut: 900,
    },
  ],
};

const status: Status = {
  time: 2000,
  startedAt: 0,
  trial: false,
  state: 'single',
  mode: 'bond',
  proxy: { address: '127.0.0.1:1080', pacUrl: 'http://127.0.0.1:1080/proxy.pac', needsPassword: false },
  capture: false,
  helper: { state: 'helper' },
  links: [
    wifi,
    {
      ...wifi,
      name: 'wwan0',
      kind: 'cellular',
      state: 'capped',
      reason: 'Its monthly cap is used up.',
      remedy: 'Raise the cap.',
      rttMs: undefined,
      usage: { day: 0, month: 3e9, monthlyCap: 3e9 },
    },
  ],
  converters: [{ name: '198.51.100.2:5124', state: 'up', active: true, rttMs: 20 }],
  connectionCount: 1,
  connections: [connection],
  incoming: [],
  notices: [{ id: 'a', level: 'warning', text: 'A network strips MPTCP.' }],
  locked: [{ path: ['mode'], origin: 'pushed', locked: true }],
  counters: { joins: 3, resets: 0 },
};

test('the whole reads well', () => {
  expect(`\n${statusText(status)}\n`).toMatchInlineSnapshot(`
    "
    Connected through a converter, on one link.
    Mode    bond
    Proxy   127.0.0.1:1080
    Locked  mode (by your administrator's policy)

    LINK   KIND      USE  STATE   VIA  RTT    IN       OUT     TODAY    MONTH
    wlan0  wifi      on   up      tun  21 ms  12.5 MB  240 kB  12.7 MB  3 GB
    wwan0  cellular  on   capped  tun  -      12.5 MB  240 kB  0 B      3 GB of 3 GB

    CONVERTER          STATE       RTT
    198.51.100.2:5124  up, in use  20 ms

    wwan0: Its monthly cap is used up. Raise the cap.
    Warning: A network strips MPTCP.

    CONNECTION       ROUTE      RTT    IN     OUT    WHY
    example.org:443  converter         12 MB  900 B  No rule matched.
      wlan0          active     22 ms  12 MB  900 B
    "
  `);
});

test('an earlier status turns totals into rates', () => {
  const previous = { ...status, time: 1000, links: [{ ...wifi, bytesIn: 10_000_000 }] };
  expect(statusText(status, { previous })).toMatch(/^wlan0 .* 20 Mbit\/s +0 kbit\/s /m);
});

test('only the busiest connections are listed, unless all are asked for', () => {
  const connections = Array.from({ length: 12 }, (_, id) => ({ ...connection, destination: `h${id}:1`, bytesIn: id }));
  const busy = { ...status, connections, connectionCount: 12 };
  expect(statusText(busy)).toMatch(/WHY\nh11:1.*h2:1.*and 2 more/s);
  expect(statusText(busy, { all: true })).toMatch(/h0:1.*joins +3$/s);
});

test('no name can drive the terminal', () => {
  const name = 'a\x1b[2J\nb';
  const text = statusText({
    ...status,
    links: [{ ...wifi, name, reason: name }],
    connections: [{ ...connection, destination: name }],
  });
  expect(text).toContain('a\\u001b[2J\\u000ab');
  expect(text).not.toContain('\x1b');
});

test('sizes keep three figures or fewer', () => {
  expect([0, 999, 1000, 99_960, 999_600, 1.5e9, 2e15].map(formatBytes).join(', ')).toBe(
    '0 B, 999 B, 1 kB, 100 kB, 1 MB, 1.5 GB, 2000 TB',
  );
});

test('does not repeat for each link what a notice says', () => {
  const links: LinkStatus[] = [{ ...wifi, transport: 'tcp', transportReason: 'No converter is configured.' }];
  const notices = [{ id: 'a', level: 'info', text: 'No converter is configured. Connections go direct.' }] as const;
  expect(statusText({ ...status, links, notices }).match(/No converter is configured/g)).toHaveLength(1);
});
