// The privileged helper, the desktop app itself, and the protocol's extensions.
import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { Extensions } from '../../src/config/fields.ts';
import type { DesktopApi } from '../../src/control/dashboard-desktop.ts';
import { isLocked } from '../../src/control/dashboard-words.ts';
import type { Call } from '../../src/control/rpc.ts';
import type { HelperStatus } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Button, Command, Select, Switch } from '../parts/controls.tsx';
import { Badge, Card, Locked, Row } from '../parts/layout.tsx';
import type { SectionProps } from './editing.tsx';

const EXTENSIONS: Record<keyof Extensions, readonly [title: string, about: string]> = {
  authentication: ['Authentication', 'Someone who saw a connection start can neither join it nor close it.'],
  controlStream: ['Control stream', 'News of links and their priorities arrives even when packets are lost.'],
  inactivityTimer: ['Inactivity timer', 'Connections outlive this device’s sleep.'],
  trustedPaths: ['Trusted paths', 'Control messages prefer the links that your administrator trusts.'],
  tcpAo: ['TCP-AO', 'A forged reset cannot end the connection that brings your policy.'],
};

const HELPER_STATES: Record<HelperStatus['state'], string> = {
  root: 'Not needed: this agent has the privilege itself.',
  helper: 'Native MPTCP and capture are available.',
  none: 'Plait works without it.',
  unsupported: 'Only real links on Linux use a helper.',
};

/** Installs the helper in the desktop app. A browser can only show the command. */
export function HelperAction(): VNode {
  const { bridge, attempt } = useAgent();
  const [waiting, setWaiting] = useState(false);
  const { desktop } = bridge;
  if (!desktop) return <Command label="the set-up command" words="setup" asRoot />;
  const install = (): void => {
    setWaiting(true);
    attempt(desktop('setUpHelper').finally(() => setWaiting(false)));
  };
  return (
    <Button disabled={waiting} onClick={install}>
      {waiting ? 'Installing…' : 'Install the helper'}
    </Button>
  );
}

function DesktopSettings({ desktop }: { desktop: Call<DesktopApi> }): VNode {
  const { status, attempt } = useAgent();
  const [atLogin, setAtLogin] = useState(false);
  const read = (): Promise<void> => desktop('startsAtLogin').then(setAtLogin);
  useEffect(() => attempt(read()), []);
  return (
    <Card title="Desktop app">
      <Row title="Start at login" about="Plait starts in the tray, without its window.">
        <Switch
          label="Start at login"
          value={atLogin}
          onChange={(enabled) => attempt(desktop('setStartAtLogin', { enabled }).then(read))}
        />
      </Row>
      <Row title="Trial" about="Two emulated links and a built-in converter. Switching ends open connections.">
        <Switch label="Trial" value={status.trial} onChange={(trial) => attempt(desktop('setTrial', { trial }))} />
      </Row>
      <Row title="Quit" about="Closing the window leaves Plait running. Quitting stops it.">
        <Button onClick={() => attempt(desktop('quit'))}>Quit Plait</Button>
      </Row>
    </Card>
  );
}

export function System({ settings, save }: SectionProps): VNode {
  const { bridge, status, attempt } = useAgent();
  const { state, wouldAdd } = status.helper;
  const extension = (key: keyof Extensions): VNode => {
    const [title, about] = EXTENSIONS[key];
    const locked = isLocked(status, 'extensions', key);
    return (
      <Row key={key} title={title} about={about}>
        {locked && <Locked />}
        <Select
          label={title}
          value={settings.extensions[key]}
          options={{ on: 'On', required: 'Required', off: 'Off' }}
          disabled={locked}
          onChange={(value) => attempt(save({ extensions: { [key]: value } }))}
        />
      </Row>
    );
  };
  return (
    <>
      {bridge.desktop && <DesktopSettings desktop={bridge.desktop} />}
      <Card
        title="Helper"
        about={`${HELPER_STATES[state]} ${wouldAdd ?? ''}`}
        action={state === 'none' ? <HelperAction /> : state === 'helper' && <Badge tone="good">Installed</Badge>}
      />
      <Card
        title="Extensions"
        about="Used with a Plait converter that agrees. A connection’s details list those in use."
      >
        {(Object.keys(EXTENSIONS) as (keyof Extensions)[]).map(extension)}
      </Card>
    </>
  );
}
