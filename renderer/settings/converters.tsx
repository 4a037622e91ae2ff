import type { VNode } from 'preact';
import type { ConverterSetting } from '../../src/config/settings.ts';
import { isLocked } from '../../src/control/dashboard-words.ts';
import type { ConverterStatus } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Field, Segmented, Select } from '../parts/controls.tsx';
import { Badge, Card, Locked, Row } from '../parts/layout.tsx';
import { formatRtt } from '../parts/links.ts';
import { Form, numberOrText, OrderedList, Toggle, type SectionProps } from './editing.tsx';
import { Enrolment } from './enrolment.tsx';

interface Draft {
  by: 'address' | 'srv';
  host: string;
  port: string;
}

function toDraft({ address, port, srv }: ConverterSetting): Draft {
  return { by: srv === undefined ? 'address' : 'srv', host: srv ?? address ?? '', port: String(port ?? '') };
}

function fromDraft({ by, host, port }: Draft): ConverterSetting {
  if (by === 'srv') return { srv: host };
  return port.trim() ? { address: host, port: numberOrText(port) as number } : { address: host };
}

function Health({ converter: { state, active, rttMs } }: { converter: ConverterStatus }): VNode {
  if (state === 'down') return <Badge tone="error">Not answering</Badge>;
  if (state === 'unknown') return <Badge>Not tried yet</Badge>;
  return (
    <>
      {rttMs !== undefined && <span class="muted">{formatRtt(rttMs)}</span>}
      <Badge tone={active ? 'good' : 'info'}>{active ? 'In use' : 'Ready'}</Badge>
    </>
  );
}

export function Converters({ settings, save }: SectionProps): VNode {
  const { status, attempt } = useAgent();
  const locked = isLocked(status, 'converters');
  return (
    <>
      <Enrolment />
      <Card
        title="Converters"
        about="A converter joins your links up, so that any site can be reached over all of them. The first that answers is used."
      >
        {status.trial ? (
          <p>The trial uses its own built-in converter.</p>
        ) : (
          <Form
            name="converters"
            saved={settings.converters.map(toDraft)}
            onSave={(drafts) => save({ converters: drafts.map(fromDraft) })}
          >
            {(drafts, edit) => (
              <OrderedList<Draft>
                noun="converter"
                items={drafts}
                blank={{ by: 'address', host: '', port: '' }}
                locked={locked}
                onChange={edit}
              >
                {({ by, host, port }, change, name) => (
                  <>
                    <Select<Draft['by']>
                      label={`How to find ${name}`}
                      value={by}
                      options={{ address: 'By address', srv: 'By DNS SRV' }}
                      disabled={locked}
                      onChange={(value) => change({ by: value })}
                    />
                    <Field
                      label={by === 'srv' ? 'Domain' : 'Host'}
                      of={name}
                      value={host}
                      placeholder={by === 'srv' ? 'example.org' : 'converter.example.org'}
                      disabled={locked}
                      onChange={(value) => change({ host: value })}
                    />
                    <Field
                      narrow
                      label="Port"
                      of={name}
                      value={by === 'srv' ? '' : port}
                      placeholder={by === 'srv' ? 'From DNS' : '5124'}
                      disabled={locked || by === 'srv'}
                      onChange={(value) => change({ port: value })}
                    />
                  </>
                )}
              </OrderedList>
            )}
          </Form>
        )}
        {status.converters.map((converter) => (
          <Row key={converter.name} title={converter.name} about={converter.reason}>
            <Health converter={converter} />
          </Row>
        ))}
      </Card>
      <Card title="Encryption">
        <Row title="Between this laptop and its converter" about={status.encryption?.text}>
          {isLocked(status, 'encryption') && <Locked />}
          <Segmented
            label="Encryption"
            value={settings.encryption}
            options={{ off: 'Off', auto: 'Automatic', required: 'Required' }}
            disabled={isLocked(status, 'encryption')}
            onChange={(encryption) => attempt(save({ encryption }))}
          />
        </Row>
      </Card>
      <Card
        title="Without the converter"
        about={settings.encryption === 'required' ? 'Neither applies while encryption is required.' : undefined}
      >
        <Row title="When none answers" about="Going direct keeps you online, on one link at a time.">
          {isLocked(status, 'withoutConverter') && <Locked />}
          <Segmented
            label="When no converter answers"
            value={settings.withoutConverter}
            options={{ direct: 'Go direct', block: 'Block' }}
            disabled={isLocked(status, 'withoutConverter')}
            onChange={(withoutConverter) => attempt(save({ withoutConverter }))}
          />
        </Row>
        <Toggle
          name="bypass"
          title="Bypass it where possible"
          about="Servers that speak MPTCP themselves are bonded without the detour."
          settings={settings}
          save={save}
        />
      </Card>
    </>
  );
}
