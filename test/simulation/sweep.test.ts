// The sweep's cheapest cases. `npm run sweep` runs them all, and renews the snapshot.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { drawScenario, runScenario, SNAPSHOT, SWEEP_HEAD } from '../bench/simulated/scenarios.ts';

const snapshot = readFileSync(SNAPSHOT, 'utf8')
  .split('\n')
  .map((line) =>
    line
      .split('|')
      .map((cell) => cell.trim())
      .slice(1),
  );

test.each([
  [2, 'down'],
  [3, 'up'],
  [27, 'down'],
  [30, 'down'],
] as const)('case %i, %s, beats its best link and keeps up with the snapshot', (number, way) => {
  const { bonded, ofBest } = runScenario(drawScenario(number), way);
  const row = snapshot.find((cells) => cells[0] === String(number) && cells[1] === way)!;
  expect(ofBest).toBeGreaterThan(1);
  expect(bonded).toBeGreaterThan(0.95 * Number(row[SWEEP_HEAD.indexOf('Bonded')]));
});

// Their delays rise together, so for a while the two are taken to share a bottleneck.
test('a slow link that slows further does not make one a hundred times as fast pause', () => {
  expect(runScenario(drawScenario(108), 'down').ofBest).toBeGreaterThan(0.95);
});
