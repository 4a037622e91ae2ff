// What the doctor has found.
import { CircleMinus } from 'lucide';
import type { VNode } from 'preact';
import { linkTitle } from '../../src/control/dashboard-words.ts';
import type { Finding } from '../../src/control/status.ts';
import { useAgent } from '../agent.ts';
import { Icon } from './icon.tsx';
import { TONE_ICONS, type Tone } from './layout.tsx';

const TONES: Record<Finding['result'], Tone | undefined> = {
  ok: 'good',
  warning: 'warning',
  failed: 'error',
  skipped: undefined,
};

export function Findings({ findings = [] }: { findings: readonly Finding[] | undefined }): VNode {
  const { links } = useAgent().status;
  const line = ({ subject, result, text, remedy }: Finding, index: number): VNode => {
    const tone = TONES[result];
    return (
      <li key={index} class={tone}>
        <span class="mark">
          <Icon shape={tone ? TONE_ICONS[tone] : CircleMinus} />
        </span>
        <div>
          <strong>{linkTitle(subject, links)}</strong>
          <span class="spoken">: {result}.</span>
          <p>{text}</p>
          {remedy}
        </div>
      </li>
    );
  };
  return (
    <ul class="findings" aria-live="polite">
      {findings.map(line)}
    </ul>
  );
}
