import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { resolveLink } from '../../../src/config/link-settings.ts';
import { LiveSettings } from '../../../src/config/live-settings.ts';
import type { SettingsInput } from '../../../src/config/settings.ts';
import { resolvePaths } from '../../../src/host/paths.ts';
import { scratchDirectory } from '../../support/scratch.ts';

function modem(file: SettingsInput, pushed?: SettingsInput) {
  const home = scratchDirectory();
  writeFileSync(join(home, 'agent.json'), JSON.stringify(file));
  const live = new LiveSettings({ paths: resolvePaths(home) });
  live.setPushed(pushed);
  return { live, ...resolveLink(live.current, live.origins(), 'wwan0', 'cellular') };
}

const OFF = { linkKinds: { cellular: { use: 'off' } } } as const;

test("a link's own settings beat its kind's, one at a time", () => {
  const { settings, locks } = modem({
    linkKinds: { cellular: { use: 'off', transport: 'udp', caps: { monthly: '1 GB', resetDay: 15 } } },
    links: { wwan0: { use: 'on', caps: { daily: '1 MB' } } },
  });
  const caps = { daily: 1e6, monthly: 1e9, resetDay: 15, warnPercent: 80 };
  expect({ settings, locks }).toEqual({ settings: { use: 'on', transport: 'udp', caps }, locks: [] });
});

test("a link follows the kind that it is given, and no other kind's settings", () => {
  expect(modem({ ...OFF, links: { wwan0: { kind: 'wifi' } } }).settings).toEqual({ kind: 'wifi' });
});

test('a lock on the kind beats the user, who cannot escape it by giving the link another kind', () => {
  const { settings, locks, live } = modem({ links: { wwan0: { use: 'on', kind: 'wifi' } } }, OFF);
  expect(settings.use).toBe('off');
  expect(() => live.update({ links: { wwan0: { use: 'on' } } }, locks)).toThrow("locked by your administrator's");
});

test('an administrator can make an exception by name', () => {
  expect(modem({}, { ...OFF, links: { wwan0: { use: 'backup' } } }).settings.use).toBe('backup');
  expect(modem({}, { ...OFF, links: { wwan0: { kind: 'wifi' } } }).settings.use).toBeUndefined();
});

test('a lock on what the user had set anyway is a change', () => {
  const { live } = modem({ ...OFF, links: { wwan0: { use: 'on' } } });
  const listener = vi.fn<() => void>();
  live.onChange(listener);
  live.setPushed(OFF);
  expect(listener).toHaveBeenCalledOnce();
});
