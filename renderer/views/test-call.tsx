// A call that the converter echoes. The trial cuts a link during it.
import { Phone } from 'lucide';
import type { VNode } from 'preact';
import { callVerdict } from '../../src/control/call-words.ts';
import { linkTitle } from '../../src/control/dashboard-words.ts';
import type { CallResult } from '../../src/control/status.ts';
import { messageOf } from '../../src/host/text.ts';
import { useAgent, useTask } from '../agent.ts';
import { Button } from '../parts/controls.tsx';
import { Card, Notice } from '../parts/layout.tsx';
import { FlowPaths } from './flows.tsx';

export function TestCall(): VNode {
  const { bridge, status } = useAgent();
  const { running, result, error, run } = useTask<CallResult>();
  const cut = status.links.find(({ emulation }) => emulation)?.name;
  const about = cut
    ? `A call of six seconds. After two, ${linkTitle(cut, status.links)} is cut without warning.`
    : 'A call of six seconds, which your converter echoes. Switch WiFi off meanwhile to see what a call would suffer.';
  return (
    <Card
      title="Test call"
      about={about}
      action={
        <Button icon={Phone} disabled={running} onClick={() => run(bridge.agent('testCall', { cut }))}>
          {running ? 'Calling…' : 'Make a test call'}
        </Button>
      }
    >
      {error !== undefined && <Notice tone="error">{messageOf(error)}</Notice>}
      <p role="status">{result && callVerdict(result)}</p>
      {result && <FlowPaths paths={result.paths} />}
    </Card>
  );
}
