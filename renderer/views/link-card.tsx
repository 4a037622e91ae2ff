// One link: its state, its traffic, its switch, and why it is unused when it is.
import { ExternalLink, ShieldCheck } from 'lucide';
import type { VNode } from 'preact';
import { allowances, isLocked, linkTitle, NO_RATE, STATE_NAMES } from '../../src/control/dashboard-words.ts';
import { formatBytes } from '../../src/control/units.ts';
import type { Emulation, LinkState, LinkStatus } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Chart } from '../parts/chart.tsx';
import { Button, Select, Switch } from '../parts/controls.tsx';
import { Icon } from '../parts/icon.tsx';
import { Badge, Bar, Facts, Locked, Notice, type Tone } from '../parts/layout.tsx';
import { formatRtt, hueOf, KIND_ICONS, TRANSPORT_NAMES } from '../parts/links.ts';
import { Rates } from '../parts/rates.tsx';

const STATE_TONES: Record<LinkState, Tone | undefined> = {
  up: 'good',
  standby: 'info',
  weak: 'warning',
  stalled: 'error',
  portal: 'warning',
  blocked: 'warning',
  capped: 'warning',
  down: undefined,
  off: undefined,
};

const NEARLY_USED = 0.8;
const EMULATED_MBPS = [1, 5, 10, 20, 50, 100];
const EMULATED_RTT_MS = [10, 20, 50, 100, 200, 500];

export function LinkCard({ link }: { link: LinkStatus }): VNode {
  const { bridge, status, samples, attempt } = useAgent();
  const { name, state } = link;
  const title = linkTitle(name, status.links);
  const locked = isLocked(status, 'links', name, 'use');
  const works = state === 'up' || state === 'standby';
  const notices = status.notices.filter((notice) => notice.link === name && notice.text !== link.reason);
  return (
    <section class={`card link ${state === 'off' ? '' : hueOf(name, status.links)}`} aria-label={title}>
      <header>
        <span class="tile">
          <Icon shape={KIND_ICONS[link.kind]} />
        </span>
        <div>
          <h2 class="clip">{title}</h2>
          <p class="clip" title={link.addresses.join('\n')}>
            {[name, link.emulation && 'emulated', link.metered && 'metered'].filter(Boolean).join(' · ')}
          </p>
        </div>
        <Badge tone={STATE_TONES[state]}>{STATE_NAMES[state]}</Badge>
        <Switch
          label={`Use ${title}`}
          value={link.use !== 'off'}
          disabled={locked}
          onChange={(on) => attempt(bridge.agent('setLink', { name, use: on ? 'on' : 'off' }))}
        />
      </header>
      <Rates rate={samples.at(-1)?.rates.get(name) ?? NO_RATE} />
      <Chart link={name} />
      {link.reason && (
        <Notice tone={STATE_TONES[state] ?? 'info'} action={state === 'portal' && <PortalButton link={link} />}>
          {link.reason} {link.remedy}
        </Notice>
      )}
      {notices.map(({ id, level, text, remedy }) => (
        <Notice key={id} tone={level}>
          {text} {remedy}
        </Notice>
      ))}
      <Facts
        facts={{
          'Round trip': formatRtt(works ? link.rttMs : undefined),
          Loss: works && link.loss !== undefined ? `${(100 * link.loss).toFixed(1)}%` : '–',
          Today: formatBytes(link.usage.day),
          Transport: link.encrypted ? 'Encrypted' : link.transport ? TRANSPORT_NAMES[link.transport] : '–',
        }}
      />
      {allowances(link).map(({ period, amount, fraction }) => (
        <div key={period} class={`allowance ${(fraction ?? 0) >= NEARLY_USED ? 'warning' : ''}`}>
          <p>
            <strong>{amount}</strong> {period}
            {fraction === undefined && ', no cap'}
          </p>
          {fraction !== undefined && <Bar fraction={fraction} />}
        </div>
      ))}
      {link.transportReason && !link.emulation && <p class="small">{link.transportReason}</p>}
      {(locked || link.trusted) && (
        <div class="cluster">
          {link.trusted && <Badge icon={ShieldCheck}>Trusted link</Badge>}
          {locked && <Locked />}
        </div>
      )}
      {link.emulation && <Emulator name={name} title={title} emulation={link.emulation} />}
    </section>
  );
}

function PortalButton({ link: { name, portalUrl } }: { link: LinkStatus }): VNode | null {
  const { bridge, attempt } = useAgent();
  // The network chose this address, so it may be anything.
  if (portalUrl === undefined || !/^https?:\/\//i.test(portalUrl)) return null;
  const open = (): void => {
    if (bridge.desktop) attempt(bridge.desktop('openPortal', { link: name }));
    else window.open(portalUrl, '_blank', 'noopener,noreferrer');
  };
  return (
    <Button icon={ExternalLink} onClick={open}>
      Log in
    </Button>
  );
}

function Emulator({ name, title, emulation }: { name: string; title: string; emulation: Emulation }): VNode {
  const { bridge, attempt } = useAgent();
  const change = (changes: Partial<Emulation>): void => attempt(bridge.agent('emulate', { link: name, ...changes }));
  const choice = (key: 'rateMbps' | 'rttMs', label: string, usual: number[], unit: string): VNode => (
    <Select
      label={`${label} of emulated ${title}`}
      value={String(emulation[key])}
      options={Object.fromEntries([...usual, emulation[key]].map((value) => [value, `${value} ${unit}`]))}
      onChange={(value) => change({ [key]: Number(value) })}
    />
  );
  return (
    <div class="emulator cluster">
      <span class="muted">Emulate</span>
      {choice('rateMbps', 'Speed', EMULATED_MBPS, 'Mbit/s')}
      {choice('rttMs', 'Round trip', EMULATED_RTT_MS, 'ms')}
      <Button
        label={`${emulation.cut ? 'Restore' : 'Cut'} ${title}`}
        look={emulation.cut ? 'primary' : undefined}
        onClick={() => change({ cut: !emulation.cut })}
      >
        {emulation.cut ? 'Restore' : 'Cut'}
      </Button>
    </div>
  );
}
