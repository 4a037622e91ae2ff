// The first view: whether the links are working, and what to do if not.
import { Pause, Play, WifiOff } from 'lucide';
import type { VNode } from 'preact';
import type { Mode } from '../../src/config/settings.ts';
import { headline, isBlocked, isLocked, linkTitle, MODE_NAMES, totalRate } from '../../src/control/dashboard-words.ts';
import { offeredEncryption, PROTECTION_NAMES } from '../../src/control/dashboard-words.ts';
import type { Status } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Button, Segmented, Switch } from '../parts/controls.tsx';
import { Card, Empty, Locked, Notice } from '../parts/layout.tsx';
import { Rates } from '../parts/rates.tsx';
import { Braid } from './braid.tsx';
import { GettingStarted } from './getting-started.tsx';
import { LinkCard } from './link-card.tsx';

const MODE_MEANINGS: Record<Mode, string> = {
  failover: 'One link at a time. Saves cellular data.',
  bond: 'Every link at once, for the most speed.',
  redundant: 'Everything on every link. Uses the most data.',
};

function explanation(status: Status): string {
  const { state, links, converters, paused } = status;
  const reserve = links.find((link) => link.state === 'standby');
  switch (state) {
    case 'bonded':
      return 'If one link fails, your connections carry on over the rest.';
    case 'single':
      return reserve
        ? `${linkTitle(reserve.name, links)} is standing by, and takes over if needed.`
        : 'No other link is working, so there is nothing to fall back on.';
    case 'direct':
      if (converters.length === 0) return 'Each connection uses one link until you finish the steps below.';
      return 'Each connection uses one link for now. Diagnostics can say why.';
    case 'offline':
      if (isBlocked(status)) return 'Plait keeps trying to reach your converter; Diagnostics can say why it fails.';
      return links.some((link) => link.state === 'up')
        ? 'A link works, but your settings let nothing go out without a converter.'
        : 'No link is working. Open connections wait for one to return.';
    case 'paused':
      return paused?.reason ?? '';
  }
}

function Summary(): VNode {
  const { bridge, status, samples, attempt } = useAgent();
  const { paused, mode } = status;
  return (
    <section class="card summary" aria-label="Summary">
      <div class="state">
        <Braid />
        <div>
          <h1>{headline(status)}</h1>
          <p>{explanation(status)}</p>
        </div>
        <Rates rate={totalRate(samples.at(-1)?.rates ?? new Map())} />
      </div>
      <div class="mode">
        <Segmented
          label="Mode"
          value={mode}
          options={MODE_NAMES}
          disabled={isLocked(status, 'mode')}
          onChange={(chosen) => attempt(bridge.agent('setMode', { mode: chosen }))}
        />
        <p>{isLocked(status, 'mode') ? <Locked /> : MODE_MEANINGS[mode]}</p>
        <Button
          icon={paused ? Play : Pause}
          look={paused && 'primary'}
          disabled={paused?.by === 'vpn' || status.encryption?.setting === 'required'}
          onClick={() => attempt(bridge.agent('pause', { paused: !paused }))}
        >
          {paused ? 'Resume' : 'Pause'}
        </Button>
      </div>
    </section>
  );
}

function Protection(): VNode | null {
  const { bridge, status, attempt } = useAgent();
  const encryption = offeredEncryption(status);
  if (!encryption) return null;
  const locked = isLocked(status, 'encryption');
  const save = (on: boolean): Promise<unknown> =>
    bridge.agent('updateSettings', { patch: { encryption: on ? 'required' : 'auto' } });
  return (
    <Card
      title={PROTECTION_NAMES[encryption.state]}
      about={encryption.text}
      action={
        <div class="cluster">
          {locked && <Locked />}
          <div class="cluster">
            <span aria-hidden="true">Require encryption</span>
            <Switch
              label="Require encryption"
              value={encryption.setting === 'required'}
              disabled={locked}
              onChange={(on) => attempt(save(on))}
            />
          </div>
        </div>
      }
    />
  );
}

export function Overview(): VNode {
  const { status } = useAgent();
  // A link's own notices are on its card, and the first steps tell of a converter that is merely missing.
  const notices = status.notices
    .filter(({ link }) => !status.links.some(({ name }) => name === link))
    .filter(({ id, level }) => id !== 'no-converter' || level !== 'info');
  const unconfigured = status.converters.length === 0;
  return (
    <>
      <Summary />
      <Protection />
      {notices.map(({ id, level, text, remedy }) => (
        <Notice key={id} tone={level}>
          {text} {remedy}
        </Notice>
      ))}
      {unconfigured && <GettingStarted />}
      {status.links.length === 0 ? (
        <Empty
          icon={WifiOff}
          title="No links found"
          about="Join a WiFi network, plug in a cable or tether a phone. It appears here at once."
        />
      ) : (
        <div class="links">
          {status.links.map((link) => (
            <LinkCard key={link.name} link={link} />
          ))}
        </div>
      )}
      {!unconfigured && <GettingStarted />}
    </>
  );
}
