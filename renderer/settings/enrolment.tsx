// Joining an administrator's converter, and leaving it.
import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { EnrolmentStatus, InvitationPreview } from '../../src/control/status.ts';
import { messageOf } from '../../src/host/text.ts';
import { describeExposure } from '../../src/management/status.ts';
import { useAgent, useTask } from '../agent.ts';
import { Button, Command, Field } from '../parts/controls.tsx';
import { Badge, Card, Dialog, Facts, Notice } from '../parts/layout.tsx';

const STATES: Record<EnrolmentStatus['state'], VNode> = {
  connected: <Badge tone="good">Connected</Badge>,
  connecting: <Badge tone="warning">Connecting</Badge>,
  revoked: <Badge tone="error">Revoked</Badge>,
  expired: <Badge tone="error">Expired</Badge>,
  locked: <Badge tone="warning">Keychain locked</Badge>,
};

export function Enrolment(): VNode {
  const { bridge, status, attempt, join } = useAgent();
  const [leaving, setLeaving] = useState(false);
  const { enrolment } = status;
  if (!enrolment) {
    return (
      <Card
        title="Invitation"
        about="Whoever runs your converter can send you a link that sets everything up."
        action={<Button onClick={join}>Use an invitation</Button>}
      />
    );
  }
  const { channel } = enrolment;
  const leave = (): void => {
    setLeaving(false);
    attempt(bridge.agent('leave'));
  };
  return (
    <Card
      title="Enrolment"
      about="The converter’s administrator can fix some of your settings. Those show a lock."
      action={
        <Button look="danger" onClick={() => setLeaving(true)}>
          Leave…
        </Button>
      }
    >
      <Facts
        facts={{
          Converter: enrolment.converter,
          'This device': enrolment.device,
          Policy: enrolment.policy ? `Version ${enrolment.policy}` : 'None',
          'Keys are in': enrolment.secrets === 'keychain' ? 'The system’s keychain' : 'A file only you can read',
          Channel: channel && `${channel.protocol.toUpperCase()}${channel.tcpAo ? ' with TCP-AO' : ''}`,
          State: STATES[enrolment.state],
        }}
      />
      {enrolment.notices.map((text) => (
        <Notice key={text} tone="warning">
          {text}
        </Notice>
      ))}
      <Requests />
      {leaving && (
        <Dialog title={`Leave ${enrolment.converter}?`} onClose={() => setLeaving(false)}>
          <p>This device’s keys are deleted and its policy is lifted. Joining again takes a new invitation.</p>
          <div class="cluster end">
            <Button onClick={() => setLeaving(false)}>Cancel</Button>
            <Button look="danger" onClick={leave}>
              Leave
            </Button>
          </div>
        </Dialog>
      )}
    </Card>
  );
}

/** What the policy would open to others, which waits for the user. */
function Requests(): VNode {
  const { bridge, status, attempt } = useAgent();
  return (
    <>
      {status.enrolment?.awaitingApproval?.map((exposure) => (
        <Notice
          key={exposure.setting + exposure.endpoint}
          tone="warning"
          action={<Button onClick={() => attempt(bridge.agent('approve', { exposures: [exposure] }))}>Allow</Button>}
        >
          The administrator asks to {describeExposure(exposure)}.
        </Notice>
      ))}
    </>
  );
}

/** The invitation is not spent until the user has seen whom it leads to and agreed. */
export function JoinDialog({ initial, onClose }: { initial: string; onClose: () => void }): VNode {
  const { bridge, status, attempt, setUp } = useAgent();
  const [text, setText] = useState(initial);
  const preview = useTask<InvitationPreview & { invitation: string }>();
  const joining = useTask<EnrolmentStatus>();
  const look = (): void => {
    const invitation = text.trim();
    preview.run(bridge.agent('previewInvitation', { invitation }).then((seen) => ({ ...seen, invitation })));
  };
  useEffect(() => {
    if (initial && !status.trial) look();
  }, [status.trial]);
  const cancel = <Button onClick={onClose}>Cancel</Button>;

  if (status.trial) {
    const { desktop } = bridge;
    return (
      <Dialog title="Join a converter" onClose={onClose}>
        <p>
          The trial has its own converter and emulated links.{' '}
          {desktop ? 'Leave it first.' : 'To leave it and join yours, run this with your invitation after it.'}
        </p>
        {!desktop && <Command label="the command to join" words="up" />}
        <div class="cluster end">
          {cancel}
          {desktop && (
            <Button look="primary" onClick={() => attempt(desktop('setTrial', { trial: false }))}>
              Leave the trial
            </Button>
          )}
        </div>
      </Dialog>
    );
  }

  if (joining.result?.awaitingApproval) {
    return (
      <Dialog key="approve" title="Open this laptop to others?" onClose={onClose}>
        <p>You have joined. Whatever you do not allow here stays closed, and the rest of the policy applies.</p>
        <Requests />
        <div class="cluster end">
          <Button look="primary" onClick={onClose}>
            Done
          </Button>
        </div>
      </Dialog>
    );
  }

  if (!preview.result) {
    return (
      <Dialog key="ask" title="Join a converter" onClose={onClose}>
        <form class="stack" onSubmit={(event) => (event.preventDefault(), look())}>
          <p>
            Paste the link that you were sent, or the whole line around it. You will see whom it leads to before
            anything happens.
          </p>
          <div class="cluster">
            <Field label="Invitation" value={text} placeholder="plait://join/…" onChange={setText} />
          </div>
          {preview.error !== undefined && <Notice tone="error">{messageOf(preview.error)}</Notice>}
          <div class="cluster end">
            {cancel}
            <Button look="primary" disabled={preview.running || text.trim() === ''}>
              Continue
            </Button>
          </div>
        </form>
      </Dialog>
    );
  }

  const { converter, address, device, fingerprint, expires, managedSettings, invitation } = preview.result;
  const join = async (): Promise<EnrolmentStatus> => {
    const joined = await bridge.agent('join', { invitation });
    setUp();
    if (!joined.awaitingApproval) onClose();
    return joined;
  };
  return (
    <Dialog key="confirm" title="Trust this converter?" onClose={onClose}>
      <Facts
        facts={{
          Converter: address.startsWith(`${converter}:`) ? address : `${converter} (${address})`,
          'Its key': <code>{fingerprint}</code>,
          'Your name there': device,
          'Invitation expires': new Date(expires).toLocaleString(),
          'Settings it locks now': managedSettings.join(', ') || 'None',
        }}
      />
      <Notice tone="warning">
        Whoever runs it will see which sites you reach and anything that is not encrypted, and can change Plait’s
        settings on this device. Join only if you know who sent this link.
      </Notice>
      {joining.error !== undefined && <Notice tone="error">{messageOf(joining.error)}</Notice>}
      <div class="cluster end">
        {cancel}
        <Button look="primary" disabled={joining.running} onClick={() => joining.run(join())}>
          {joining.running ? 'Joining…' : 'Trust and join'}
        </Button>
      </div>
    </Dialog>
  );
}
