import type { Finding } from '../control/status.ts';
import { table, type Cell } from './format.ts';

const RESULTS: Readonly<Record<Finding['result'], Cell>> = {
  ok: { text: 'ok', style: 'green' },
  warning: { text: 'warning', style: 'yellow' },
  failed: { text: 'FAILED', style: 'red' },
  skipped: { text: 'skipped', style: 'dim' },
};

export function findingsText(findings: readonly Finding[]): string {
  const rows = findings.flatMap(({ result, subject, text, remedy }) => [
    [RESULTS[result], subject, text],
    ...(remedy ? [['', '', `What to do: ${remedy}`]] : []),
  ]);
  return table(rows).join('\n');
}
