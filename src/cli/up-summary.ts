// The last words of `plait up`: what works, and what to do next.
import type { Finding, Status } from '../control/status.ts';

interface Setup {
  readonly atLogin: boolean;
  readonly systemProxy: boolean;
}

const list = (names: readonly string[]): string => new Intl.ListFormat('en-GB').format(names);

/** The links that passed their test, those that carry traffic first. */
export function worksOver({ links }: Status, findings: readonly Finding[]): string[] {
  const passed = (name: string): boolean =>
    findings.some(({ subject, result }) => subject === name && (result === 'ok' || result === 'warning'));
  return ['up', 'standby'].flatMap((wanted) =>
    links.filter(({ name, state }) => state === wanted && passed(name)).map(({ name }) => name),
  );
}

export function upSummary(status: Status, findings: readonly Finding[], { atLogin, systemProxy }: Setup): string[] {
  const { address } = status.proxy;
  const runs = atLogin ? 'It runs in the background, and starts when you log in.' : 'It runs in the background.';
  return [
    ...linksSummary(status, worksOver(status, findings)),
    applicationsSummary(status, systemProxy) ?? `Point applications at its SOCKS or HTTP proxy, ${address}.`,
    status.runBy === 'app'
      ? 'The desktop app runs it.'
      : `${runs} Watch it with "plait status" or "plait ui", and stop it with "plait down".`,
  ];
}

function linksSummary({ converters, paused, links, mode }: Status, working: readonly string[]): string[] {
  if (paused) return [`Plait is up, but paused. ${paused.reason}`];
  if (working.length === 0) {
    const outcome = converters.length === 0 ? 'it has no converter' : 'no link reaches its converter';
    return [`Plait is running, but ${outcome}, so it bonds almost nothing. See above for what to do.`];
  }
  if (working.length === 1) {
    const remedy = links.length > 1 ? 'See above for the others.' : 'To bond, connect a second one, such as a phone.';
    return [`Plait is up, on one link: ${working[0]}. ${remedy}`];
  }
  const reserve = working.filter((name) => links.some((link) => link.name === name && link.state === 'standby'));
  if (reserve.length === 0) return [`Plait is up, and uses ${list(working)} together.`];
  const used = working.filter((name) => !reserve.includes(name));
  return [
    `Plait is up. It uses ${list(used)}, and keeps ${list(reserve)} in reserve.`,
    ...(mode === 'failover' ? ['To use them together, which spends cellular data, run "plait mode bond".'] : []),
  ];
}

function applicationsSummary({ capture, notices }: Status, systemProxy: boolean): string | undefined {
  if (capture) return 'All applications use it.';
  if (!systemProxy) return undefined;
  const trouble = notices.find(({ id }) => id === 'system-proxy');
  return trouble
    ? `${trouble.text} ${trouble.remedy ?? ''}`
    : "Applications that follow the desktop's proxy settings use it.";
}
