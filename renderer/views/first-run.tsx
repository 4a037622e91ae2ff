// What follows joining: the questions of `plait up`, and then its test of each link.
import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { SettingsPatch } from '../../src/config/settings.ts';
import { linkTitle } from '../../src/control/dashboard-words.ts';
import {
  applicationsOutcome,
  linksOutcome,
  openQuestions,
  type Question,
  worksOver,
} from '../../src/control/first-run.ts';
import type { Finding } from '../../src/control/status.ts';
import { messageOf } from '../../src/host/text.ts';
import { useAgent, useTask } from '../agent.ts';
import { Button, Choices, Switch } from '../parts/controls.tsx';
import { Findings } from '../parts/findings.tsx';
import { Dialog, Notice, Row } from '../parts/layout.tsx';

interface Outcome {
  readonly findings: readonly Finding[];
  readonly works: boolean;
  readonly text: string;
}

export function FirstRun({ onClose }: { onClose: () => void }): VNode | null {
  const { bridge, status, attempt } = useAgent();
  const { agent, desktop } = bridge;
  const [questions, setQuestions] = useState<readonly Question[]>();
  const [chosen, setChosen] = useState<Readonly<Record<string, number>>>({});
  const [atLogin, setAtLogin] = useState(true);
  const test = useTask<Outcome>();
  useEffect(() => {
    const { state } = status.helper;
    // Only the desktop app can install the helper.
    const canCapture = state !== 'unsupported' && (state !== 'none' || desktop !== undefined);
    attempt(agent('getSettings').then(({ origins }) => setQuestions(openQuestions(origins, canCapture))));
  }, []);
  if (!questions) return null;

  const start = async (): Promise<Outcome> => {
    const patch: SettingsPatch = {};
    for (const { text, answers } of questions) Object.assign(patch, answers[chosen[text] ?? 0]!.patch);
    if (patch.capture && status.helper.state === 'none') await desktop?.('setUpHelper');
    const { settings } = await (questions.length > 0 ? agent('updateSettings', { patch }) : agent('getSettings'));
    await desktop?.('setStartAtLogin', { enabled: atLogin });
    const findings = await agent('doctor');
    const now = await agent('status', { connections: false });
    const links = linksOutcome(now, findings, (name) => linkTitle(name, now.links));
    const works = worksOver(now, findings).length > 0;
    return { findings, works, text: works ? `${links} ${applicationsOutcome(now, settings.systemProxy)}` : links };
  };

  if (test.result) {
    const { findings, works, text } = test.result;
    return (
      <Dialog key="outcome" title={works ? 'Plait is ready' : 'Plait cannot bond yet'} onClose={onClose}>
        <Findings findings={findings} />
        <Notice tone={works && findings.every(({ result }) => result !== 'failed') ? 'good' : 'warning'}>{text}</Notice>
        <div class="cluster end">
          <Button onClick={() => test.run(start())}>Test again</Button>
          <Button look="primary" onClick={onClose}>
            Done
          </Button>
        </div>
      </Dialog>
    );
  }
  return (
    <Dialog key="questions" title="Set Plait up" onClose={onClose}>
      {questions.map(({ text, answers }) => (
        <Choices
          key={text}
          label={text}
          options={answers.map((answer) => answer.text)}
          value={chosen[text] ?? 0}
          disabled={test.running}
          onChange={(index) => setChosen({ ...chosen, [text]: index })}
        />
      ))}
      {desktop && (
        <Row title="Start at login" about="Plait starts in the tray, without its window.">
          <Switch label="Start at login" value={atLogin} disabled={test.running} onChange={setAtLogin} />
        </Row>
      )}
      <p>Next, Plait tests each link. You can change its settings at any time.</p>
      {test.error !== undefined && <Notice tone="error">{messageOf(test.error)}</Notice>}
      <div class="cluster end">
        <Button onClick={onClose}>Later</Button>
        <Button look="primary" disabled={test.running} onClick={() => test.run(start())}>
          {test.running ? 'Testing each link…' : 'Start'}
        </Button>
      </div>
    </Dialog>
  );
}
