// What `plait up` asks. A setting that a flag, a file, an earlier answer or an administrator has decided is left alone.
import type { SettingsPatch } from '../config/settings.ts';
import type { SettingsView } from '../control/api.ts';
import type { Status } from '../control/status.ts';
import { type Choice, choose } from './questions.ts';

const CELLULAR: readonly Choice<SettingsPatch>[] = [
  { value: { mode: 'failover' }, text: 'Only while WiFi fails. This spends little cellular data.' },
  { value: { mode: 'bond' }, text: 'Always, together with WiFi. This is faster, and spends cellular data.' },
];

const SYSTEM_PROXY: Choice<SettingsPatch> = {
  value: { systemProxy: true, capture: false },
  text: "Browsers, and others that follow the desktop's proxy settings.",
};
const CAPTURE: Choice<SettingsPatch> = {
  value: { systemProxy: false, capture: true },
  text: 'All of them. This may ask for your password once.',
};
const BY_HAND: Choice<SettingsPatch> = {
  value: { systemProxy: false, capture: false },
  text: "Only those that I point at Plait's proxy myself.",
};

export async function askFirstQuestions(
  { origins }: SettingsView,
  { helper }: Status,
  flags: SettingsPatch,
): Promise<SettingsPatch> {
  const isOpen = (name: keyof SettingsPatch): boolean =>
    !(name in flags) && !origins.some(({ path }) => path[0] === name);
  const answers: SettingsPatch = {};
  if (isOpen('mode')) Object.assign(answers, await choose('When may Plait use cellular data?', CELLULAR));
  if (isOpen('capture') && isOpen('systemProxy')) {
    const choices = [...(helper.state === 'unsupported' ? [] : [CAPTURE]), SYSTEM_PROXY, BY_HAND];
    Object.assign(answers, await choose('Which applications should use Plait?', choices));
  }
  return answers;
}
