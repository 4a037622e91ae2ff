// Settings that are valid, and almost surely not what their writer meant. They take effect, with a warning.
import { formatPath } from './error.ts';
import type { Settings } from './settings.ts';

/** Less than one web page. */
const SMALLEST_LIKELY_CAP = 100_000;

export interface Slip {
  readonly text: string;
  readonly remedy: string;
}

export function findSlips(settings: Settings): Slip[] {
  return [...tinyCaps(settings), ...shadowedRules(settings)];
}

function* tinyCaps(settings: Settings): Generator<Slip> {
  for (const table of ['links', 'linkKinds'] as const) {
    for (const [name, { caps }] of Object.entries(settings[table])) {
      for (const period of ['daily', 'monthly'] as const) {
        const bytes = caps?.[period];
        if (!bytes || bytes >= SMALLEST_LIKELY_CAP) continue;
        yield {
          text: `${formatPath([table, name, 'caps', period])} is ${bytes} bytes, which is used up at once.`,
          remedy: `Write it with its unit, such as "${bytes} ${bytes < 100 ? 'GB' : 'MB'}".`,
        };
      }
    }
  }
}

function* shadowedRules({ rules }: Settings): Generator<Slip> {
  const index = rules.findIndex(({ domain, network, port }) => (domain ?? network ?? port) === undefined);
  if (index < 0 || index === rules.length - 1) return;
  yield {
    text: `rules[${index}] has no condition, so it matches everything and the rules after it are never used.`,
    remedy: 'Give it a domain, a network or a port, or move it to the end.',
  };
}
