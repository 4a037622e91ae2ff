// First-run guidance: the steps that are left between here and a bonded connection.
import { Check, X } from 'lucide';
import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { useAgent } from '../agent.ts';
import { Button, Command, Copyable } from '../parts/controls.tsx';
import { Icon } from '../parts/icon.tsx';
import { Card } from '../parts/layout.tsx';

const GET_A_CONVERTER =
  'You need a small Linux server that joins your links up. Ask its administrator for an invitation, or install Plait on a server of your own and run “sudo plait admin init my-laptop” there, which prints one.';

interface StepProps {
  title: string;
  about: string;
  done?: boolean;
  children?: ComponentChildren;
}

function Step({ title, about, done, children }: StepProps): VNode {
  return (
    <li class={done ? 'good' : undefined}>
      <span class="mark">{done && <Icon shape={Check} />}</span>
      <div>
        <strong>{title}</strong>
        {done ? <span class="spoken"> (done)</span> : <p>{about}</p>}
        {!done && Boolean(children) && <div class="cluster">{children}</div>}
      </div>
    </li>
  );
}

function TrialSteps(): VNode {
  const { bridge, status, attempt } = useAgent();
  const { desktop } = bridge;
  const discard = navigator.userAgent.includes('Windows') ? 'NUL' : '/dev/null';
  // Long enough to leave time for the next step.
  const download = new URL('/300MB', status.testUrl).href;
  return (
    <>
      <Step title="Start a download" about="Run this in a terminal, or use the speed test.">
        <Copyable label="the command" text={`curl -x socks5h://${status.proxy.address} -o ${discard} ${download}`} />
      </Step>
      <Step title="Cut a link while it runs" about="The download carries on over the other one." />
      <Step
        title="Move to your real links"
        about={`${GET_A_CONVERTER} ${desktop ? '' : 'Then run this here, with the invitation after it.'}`}
      >
        {desktop ? (
          <Button onClick={() => attempt(desktop('setTrial', { trial: false }))}>Leave the trial</Button>
        ) : (
          <Command label="the command to join" words="up" />
        )}
      </Step>
    </>
  );
}

function RealSteps(): VNode {
  const { bridge, status, attempt, join, setUp } = useAgent();
  const { desktop } = bridge;
  const { links, converters } = status;
  return (
    <>
      <Step
        title="Connect two links"
        about="Join a WiFi network, and turn on the cellular modem or tether a phone."
        done={links.filter((link) => link.state !== 'down').length >= 2}
      />
      <Step title="Join a converter" about={GET_A_CONVERTER} done={converters.length > 0}>
        <Button look="primary" onClick={join}>
          Use an invitation
        </Button>
        <a class="button" href="#settings/converters">
          Enter an address
        </a>
        {desktop && (
          <Button look="quiet" onClick={() => attempt(desktop('setTrial', { trial: true }))}>
            Try it on emulated links
          </Button>
        )}
      </Step>
      <Step
        title="Choose how to use Plait"
        about="Say when it may spend cellular data, and which applications use it. Then it tests each link."
        done={status.capture || status.connectionCount > 0}
      >
        {converters.length > 0 && (
          <Button look="primary" onClick={setUp}>
            Set Plait up
          </Button>
        )}
      </Step>
    </>
  );
}

export function GettingStarted(): VNode | null {
  const { trial, converters, connectionCount } = useAgent().status;
  const key = trial ? 'trial-guide-hidden' : 'guide-hidden';
  const [, setHidden] = useState<string>();
  // With no converter, these steps are the only way to bonding.
  const needed = converters.length === 0;
  const hide = (): void => {
    localStorage.setItem(key, 'yes');
    setHidden(key);
  };
  // Real traffic through a converter shows that the user has found the way.
  const arrived = !trial && !needed && connectionCount > 0;
  useEffect(() => {
    if (arrived) hide();
  }, [arrived]);
  if (arrived || (!needed && localStorage.getItem(key))) return null;
  return (
    <Card
      title={trial ? 'Try it out' : 'Get started'}
      action={!needed && <Button look="quiet" icon={X} label="Hide these steps" onClick={hide} />}
    >
      <ol class="steps">{trial ? <TrialSteps /> : <RealSteps />}</ol>
    </Card>
  );
}
