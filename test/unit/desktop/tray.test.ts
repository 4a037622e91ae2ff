import { describe, expect, test } from 'vitest';
import { Alerts } from '../../../main/alerts.ts';
import { drawTrayIcon } from '../../../main/tray-icon.ts';
import { trayMenu } from '../../../main/tray-menu.ts';
import { linkRates, NO_RATE } from '../../../src/control/dashboard-words.ts';
import { formatBytes, formatRate } from '../../../src/control/units.ts';
import type { AgentEvent, Status } from '../../../src/control/status.ts';
import { NOW, sampleCellular, sampleLink, sampleStatus } from '../../ui/support/samples.ts';

const menu = (changes: Partial<Status>) => trayMenu(sampleStatus(changes), NO_RATE);

describe('the menu', () => {
  test('shows the state, the rates, cellular use and each control', () => {
    const items = trayMenu(sampleStatus(), { down: 48.25e6, up: 310e3 }).filter(({ label }) => label);
    expect(items.map(({ label, checked }) => `${checked ? '* ' : ''}${label}`)).toEqual([
      'Using WiFi and Cellular together',
      '↓ 48.3 Mbit/s   ↑ 310 kbit/s',
      'Cellular data: 3.4 GB of 10 GB this month',
      '* WiFi: Active',
      '* Cellular: Active',
      'Failover',
      '* Bond',
      'Redundant',
      'Pause',
      'Copy proxy address',
      'Open Plait',
      'Quit',
    ]);
  });

  test('has a switch for encryption once there are keys, says what it protects, and then offers no pause', () => {
    const items = (changes: Partial<Status>) => menu(changes).filter(({ label }) => /ncrypt|Pause/.test(label ?? ''));
    const encryption = { setting: 'auto', available: true, state: 'some', text: '' } as const;
    expect(items({ encryption: { ...encryption, available: false } })).toMatchObject([{ label: 'Pause' }]);
    expect(items({ encryption })).toMatchObject([
      { checked: false, action: { do: 'requireEncryption', required: true } },
      { label: 'Only some traffic is encrypted' },
      { action: { do: 'pause' } },
    ]);
    const locked = [{ path: ['encryption'], origin: 'pushed', locked: true }] as const;
    expect(items({ locked, encryption: { ...encryption, setting: 'required', state: 'proxy' } })).toMatchObject([
      { label: 'Require encryption (locked)', checked: true, action: undefined },
      { label: "Only the proxy's traffic is encrypted" },
      { label: 'Pause', action: undefined },
    ]);
  });

  test('greys out what is locked, and only that', () => {
    const locked = [['mode'], ['links', 'wwan0', 'use'], ['links', 'wlan0', 'caps', 'daily']];
    const items = menu({ locked: locked.map((path) => ({ path, origin: 'pushed', locked: true })) });
    const controls = items.filter(({ checked }) => checked !== undefined);
    expect(controls.filter(({ action }) => action).map(({ label }) => label)).toEqual(['WiFi: Active']);
    expect(controls.filter(({ label }) => label!.endsWith('(locked)'))).toHaveLength(4);
  });

  test('tells two links of one kind apart, and keeps their names text', () => {
    const labels = menu({ links: [sampleLink(), sampleLink({ name: 'R&D\n' })] }).map(({ label }) => label);
    expect(labels).toContain('WiFi (wlan0): Active');
    expect(labels).toContain('WiFi (R&&D\\u000a): Active');
  });

  test('cannot resume around a VPN, and without an agent can still open and quit', () => {
    expect(menu({ paused: { by: 'vpn', reason: '' } }).some(({ action }) => action?.do === 'pause')).toBe(false);
    expect(trayMenu(undefined, NO_RATE).flatMap(({ action }) => action?.do ?? [])).toEqual(['open', 'quit']);
  });
});

test('at 16 pixels, and without colour, every two icons differ in a tenth of their area', () => {
  const states = ['bonded', 'single', 'direct', 'offline', 'paused'] as const;
  const shapes = states.map((state) => drawTrayIcon(state, 'black', 1).filter((_, at) => at % 4 === 3));
  shapes.forEach((shape, index) => {
    for (const other of shapes.slice(index + 1)) {
      expect(shape.filter((alpha, at) => Math.abs(alpha - other[at]!) > 64).length).toBeGreaterThan(25);
    }
  });
});

test('a flapping link is told of once in ten minutes, and good news never', () => {
  const alerts = new Alerts();
  const told = (minute: number, changes: Partial<AgentEvent> = {}) =>
    alerts.choose([
      { id: 1, time: minute * 60_000, level: 'warning', kind: 'failover', text: 'x', link: 'a', ...changes },
    ]);
  expect([0, 1, 9, 10].map((minute) => told(minute) !== undefined)).toEqual([true, false, false, true]);
  expect(told(11, { link: 'b' })).toBeDefined();
  expect(told(30, { level: 'info' })).toBeUndefined();
  expect(told(31, { kind: 'cap', text: '80%' })).toBeDefined();
  expect(told(32, { kind: 'cap', text: '100%' })).toBeDefined();
});

test('figures round into the next unit, and a restarted agent gives no negative rate', () => {
  expect([0, 999, 999_600, 1.25e9].map(formatBytes)).toEqual(['0 B', '999 B', '1 MB', '1.3 GB']);
  expect(formatRate(2.5e9)).toBe('2.5 Gbit/s');
  const before = sampleStatus({ links: [sampleCellular({ bytesOut: 500 })] });
  const after = sampleStatus({ time: NOW + 2000, links: [sampleCellular({ bytesIn: 1000 })] });
  expect(linkRates(before, after).get('wwan0')).toEqual({ down: 4000, up: 0 });
});
