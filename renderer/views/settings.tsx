// The settings, in sections that each have an address of their own.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Settings } from '../../src/config/settings.ts';
import { useAgent, usePolling } from '../agent.ts';
import { Segmented } from '../parts/controls.tsx';
import { ViewHeader } from '../parts/layout.tsx';
import { Apps } from '../settings/apps.tsx';
import { Converters } from '../settings/converters.tsx';
import type { SectionProps } from '../settings/editing.tsx';
import { Links } from '../settings/links.tsx';
import { Rules } from '../settings/rules.tsx';
import { System } from '../settings/system.tsx';

const SECTIONS = { converters: Converters, links: Links, rules: Rules, apps: Apps, system: System };
const TITLES = { converters: 'Converters', links: 'Links', rules: 'Rules', apps: 'Apps', system: 'System' };
type SectionId = keyof typeof SECTIONS;

export function SettingsView(): VNode {
  const { bridge, refresh } = useAgent();
  const [settings, setSettings] = useState<Settings>();
  // The command line or an administrator may change them at any time.
  usePolling(async () => setSettings((await bridge.agent('getSettings')).settings));
  const save: SectionProps['save'] = async (patch) => {
    setSettings((await bridge.agent('updateSettings', { patch })).settings);
    refresh();
  };

  const named = location.hash.split('/')[1] ?? '';
  const id = Object.hasOwn(SECTIONS, named) ? (named as SectionId) : 'converters';
  const Section = SECTIONS[id];
  return (
    <>
      <ViewHeader
        title="Settings"
        action={
          <Segmented
            label="Section"
            value={id}
            options={TITLES}
            onChange={(to) => (location.hash = `settings/${to}`)}
          />
        }
      />
      {settings && <Section settings={settings} save={save} />}
    </>
  );
}
