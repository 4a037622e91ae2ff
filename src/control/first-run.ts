// What a first run asks and what it concludes, in `plait up` and in the window alike.
import type { SettingOrigin, SettingsPatch } from '../config/settings.ts';
import type { Finding, Status } from './status.ts';

export interface Answer {
  readonly text: string;
  readonly patch: SettingsPatch;
}

export interface Question {
  readonly text: string;
  /** The first is the default. */
  readonly answers: readonly Answer[];
}

const CELLULAR: Question = {
  text: 'When may Plait use cellular data?',
  answers: [
    { text: 'Only while WiFi fails. This spends little cellular data.', patch: { mode: 'failover' } },
    { text: 'Always, together with WiFi. This is faster, and spends cellular data.', patch: { mode: 'bond' } },
  ],
};

const APPLICATIONS: Question = {
  text: 'Which applications should use Plait?',
  answers: [
    { text: 'All of them. This may ask for your password once.', patch: { systemProxy: false, capture: true } },
    {
      text: "Browsers, and others that follow the desktop's proxy settings.",
      patch: { systemProxy: true, capture: false },
    },
    { text: "Only those that I point at Plait's proxy myself.", patch: { systemProxy: false, capture: false } },
  ],
};

/** What a file, an earlier answer, an administrator or `given` has decided is not asked. */
export function openQuestions(
  origins: readonly SettingOrigin[],
  canCapture: boolean,
  given: SettingsPatch = {},
): Question[] {
  const isOpen = (name: string): boolean => !(name in given) && !origins.some(({ path }) => path[0] === name);
  return [CELLULAR, APPLICATIONS]
    .filter(({ answers }) => answers.every(({ patch }) => Object.keys(patch).every(isOpen)))
    .map(({ text, answers }) => ({ text, answers: answers.filter(({ patch }) => canCapture || !patch.capture) }));
}

/** The links that passed their test, those that carry traffic first. */
export function worksOver({ links }: Status, findings: readonly Finding[]): string[] {
  const passed = (name: string): boolean =>
    findings.some(({ subject, result }) => subject === name && (result === 'ok' || result === 'warning'));
  return ['up', 'standby'].flatMap((wanted) =>
    links.filter(({ name, state }) => state === wanted && passed(name)).map(({ name }) => name),
  );
}

/** It is shown below the findings. `title` gives what to call a link. */
export function linksOutcome(status: Status, findings: readonly Finding[], title = (name: string) => name): string {
  const { converters, paused, links } = status;
  const working = worksOver(status, findings);
  const list = (names: readonly string[]): string => new Intl.ListFormat('en-GB').format(names.map(title));
  if (paused) return `Plait is up, but paused. ${paused.reason}`;
  if (working.length === 0) {
    const outcome = converters.length === 0 ? 'it has no converter' : 'no link reaches its converter';
    return `Plait is running, but ${outcome}, so it bonds almost nothing. See above for what to do.`;
  }
  if (working.length === 1) {
    const remedy = links.length > 1 ? 'See above for the others.' : 'To bond, connect a second one, such as a phone.';
    return `Plait is up, on one link: ${list(working)}. ${remedy}`;
  }
  const reserve = working.filter((name) => links.some((link) => link.name === name && link.state === 'standby'));
  if (reserve.length === 0) return `Plait is up, and uses ${list(working)} together.`;
  const used = working.filter((name) => !reserve.includes(name));
  return `Plait is up. It uses ${list(used)}, and keeps ${list(reserve)} in reserve.`;
}

export function applicationsOutcome({ capture, notices, proxy }: Status, systemProxy: boolean): string {
  if (capture) return 'All applications use it.';
  if (!systemProxy) return `Point applications at its SOCKS or HTTP proxy, ${proxy.address}.`;
  const trouble = notices.find(({ id }) => id === 'system-proxy');
  return trouble
    ? `${trouble.text} ${trouble.remedy ?? ''}`
    : "Applications that follow the desktop's proxy settings use it.";
}
