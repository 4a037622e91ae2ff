// The doctor's findings, the counters, and a report to attach to a bug.
import { Download, Stethoscope } from 'lucide';
import type { VNode } from 'preact';
import type { Finding } from '../../src/control/status.ts';
import { messageOf } from '../../src/host/text.ts';
import { useAgent, useTask } from '../agent.ts';
import { Button } from '../parts/controls.tsx';
import { Findings } from '../parts/findings.tsx';
import { Card, Notice, ViewHeader } from '../parts/layout.tsx';
import { TestCall } from './test-call.tsx';

function save(report: unknown): void {
  const link = document.createElement('a');
  link.href = URL.createObjectURL(new Blob([JSON.stringify(report, undefined, 2)], { type: 'application/json' }));
  link.download = 'plait-diagnostics.json';
  link.click();
  URL.revokeObjectURL(link.href);
}

export function Diagnostics(): VNode {
  const { bridge, status, attempt } = useAgent();
  const doctor = useTask<readonly Finding[]>();
  const counters = Object.entries(status.counters).filter(([, count]) => count > 0);
  return (
    <>
      <ViewHeader title="Diagnostics" about={`For when something does not work. This is Plait ${status.version}.`} />
      <Card
        title="Check-up"
        about="Tests each link from end to end, and says what is wrong and what to do."
        action={
          <Button
            look="primary"
            icon={Stethoscope}
            disabled={doctor.running}
            onClick={() => doctor.run(bridge.agent('doctor'))}
          >
            {doctor.running ? 'Checking…' : 'Run check-up'}
          </Button>
        }
      >
        {doctor.error !== undefined && <Notice tone="error">{messageOf(doctor.error)}</Notice>}
        <Findings findings={doctor.result} />
      </Card>
      <TestCall />
      <Card
        title="Report"
        about="The state, settings and recent events, in one file. It holds no password or key, and no site you visited."
        action={
          <Button icon={Download} onClick={() => attempt(bridge.agent('diagnostics').then(save))}>
            Export
          </Button>
        }
      />
      <Card title="Counters" about={counters.length > 0 ? 'Since Plait started.' : 'Nothing has been counted yet.'}>
        {counters.length > 0 && (
          <dl class="counters">
            {counters.map(([name, count]) => (
              <div key={name}>
                <dt class="clip">{name}</dt>
                <dd>{count.toLocaleString('en')}</dd>
              </div>
            ))}
          </dl>
        )}
      </Card>
    </>
  );
}
