// Figures and tables for a terminal.
import { styleText } from 'node:util';
import { printable } from '../host/text.ts';

export type Style = Parameters<typeof styleText>[0];
/** Its text may come from outside: it is made printable here. */
export type Cell = string | { readonly text: string; readonly style: Style };

const BYTE_UNITS = ['B', 'kB', 'MB', 'GB', 'TB'];

export function formatBytes(bytes: number): string {
  const power = Math.min(BYTE_UNITS.length - 1, Math.max(0, Math.floor(Math.log10(bytes / 0.9995) / 3)));
  const amount = bytes / 1000 ** power;
  return `${amount.toFixed(power > 0 && amount < 99.95 ? 1 : 0)} ${BYTE_UNITS[power]}`;
}

export function formatRate(bytes: number, milliseconds: number): string {
  return `${((Math.max(0, bytes) * 8) / milliseconds / 1000).toFixed(1)} Mbit/s`;
}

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
