// Figures and tables for a terminal.
import { styleText } from 'node:util';
import { printable } from '../host/text.ts';

export type Style = Parameters<typeof styleText>[0];
/** Its text may come from outside: it is made printable here. */
export type Cell = string | { readonly text: string; readonly style: Style };

export function formatRtt(rttMs: number | undefined): string {
  return rttMs ? `${rttMs.toFixed(rttMs < 10 ? 1 : 0)} ms` : '-';
}

/** Plain unless standard output is a terminal that wants colour. */
export function paint(cell: Cell): string {
  if (typeof cell === 'string') return printable(cell);
  const text = printable(cell.text);
  return process.stdout.isTTY && process.stdout.hasColors() ? styleText(cell.style, text) : text;
}

/** Columns aligned to the left, two spaces apart. */
export function table(rows: readonly (readonly Cell[])[]): string[] {
  const widthOf = (cell: Cell): number => printable(typeof cell === 'string' ? cell : cell.text).length;
  const widths: number[] = [];
  for (const row of rows)
    row.forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, widthOf(cell))));
  const pad = (cell: Cell, column: number): string => paint(cell) + ' '.repeat(widths[column]! - widthOf(cell));
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}

export function heading(...titles: string[]): Cell[] {
  return titles.map((text) => ({ text, style: 'dim' }));
}

export function warnOf({ text, remedy }: { readonly text: string; readonly remedy: string }): void {
  console.error(printable(`Warning: ${text} ${remedy}`));
}
