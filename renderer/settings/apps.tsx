// The ways in which applications' traffic reaches Plait.
import type { VNode } from 'preact';
import { isLocked } from '../../src/control/dashboard-words.ts';
import { useAgent } from '../agent.ts';
import { Copyable, Field } from '../parts/controls.tsx';
import { Card, Locked, Notice, Row } from '../parts/layout.tsx';
import { Form, Toggle, type SectionProps } from './editing.tsx';
import { HelperAction } from './system.tsx';

const PROXY_FIELDS = [
  { key: 'listen', label: 'Listen on', placeholder: '127.0.0.1:1080' },
  { key: 'username', label: 'User name', placeholder: 'plait' },
  { key: 'password', label: 'Password', placeholder: 'None' },
] as const;

function ProxyForm({ settings, save }: SectionProps): VNode {
  const { status } = useAgent();
  const saved = { ...settings.socks, password: settings.socks.password ?? '' };
  const saveProxy = (draft: typeof saved): Promise<void> => {
    const edited = PROXY_FIELDS.filter(({ key }) => draft[key] !== saved[key]);
    return save({ socks: Object.fromEntries(edited.map(({ key }) => [key, draft[key] || null])) });
  };
  return (
    <Form name="proxy" saved={saved} onSave={saveProxy}>
      {(draft, edit) => (
        <div class="cluster">
          {PROXY_FIELDS.map(({ key, label, placeholder }) => (
            <Field
              key={key}
              label={label}
              secret={key === 'password'}
              value={draft[key]}
              placeholder={placeholder}
              disabled={isLocked(status, 'socks', key)}
              onChange={(value) => edit({ ...draft, [key]: value })}
            />
          ))}
        </div>
      )}
    </Form>
  );
}

export function Apps(props: SectionProps): VNode {
  const { status } = useAgent();
  const { helper, proxy, trial, incoming } = status;
  return (
    <>
      <Card title="Proxy" about="Apps reach Plait through this SOCKS and HTTP proxy.">
        <Row title="Address">
          <Copyable label="the proxy’s address" text={proxy.address} />
        </Row>
        <Row title="Automatic configuration (PAC)">
          <Copyable label="the PAC file’s address" text={proxy.pacUrl} />
        </Row>
        <Toggle
          name="systemProxy"
          title="Set it for the whole desktop"
          about="Browsers and most apps follow this. Your former setting is put back when Plait stops."
          {...props}
        />
        <Row title="Access" about="Listening beyond this device needs a password.">
          {isLocked(status, 'socks') && <Locked />}
        </Row>
        <ProxyForm {...props} />
      </Card>
      <Card title="Capture" about="For apps that know no proxy.">
        {helper.state === 'none' && (
          <Notice tone="info" action={<HelperAction />}>
            Capture needs Plait’s helper.
          </Notice>
        )}
        {helper.state === 'unsupported' && (
          <Notice tone="info">Capture is not available {trial ? 'in the trial' : 'on this system'}.</Notice>
        )}
        <Toggle
          name="capture"
          title="Capture all traffic"
          about="Every app on this device goes through Plait, with nothing to configure."
          disabled={helper.state === 'none' || helper.state === 'unsupported'}
          {...props}
        />
        <Toggle
          name="rejectQuic"
          title="Turn QUIC away"
          about="Browsers then use TCP. It helps with a converter that carries no UDP."
          disabled={!props.settings.capture}
          {...props}
        />
      </Card>
      {incoming.length > 0 && (
        <Card title="Incoming" about="Services on this device that remote hosts reach through the converter.">
          {incoming.map(({ port, external, reason }) => (
            <Row key={port} title={`Port ${port}`} about={reason}>
              {external && <Copyable label={`the address of port ${port}`} text={external} />}
            </Row>
          ))}
        </Card>
      )}
    </>
  );
}
