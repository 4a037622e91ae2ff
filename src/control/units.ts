// Sizes and rates for people, to three figures or fewer.

export function formatBytes(bytes: number): string {
  return scaled(bytes, ['B', 'kB', 'MB', 'GB', 'TB']);
}

export function formatRate(bitsPerSecond: number): string {
  return scaled(bitsPerSecond / 1000, ['kbit/s', 'Mbit/s', 'Gbit/s']);
}

function scaled(amount: number, units: readonly string[]): string {
  let step = 0;
  for (; amount >= 999.5 && step < units.length - 1; step++) amount /= 1000;
  return `${Number(amount.toFixed(step > 0 && amount < 100 ? 1 : 0))} ${units[step]}`;
}
