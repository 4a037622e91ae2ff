import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { withBench } from './bench.ts';

async function digestOfRun() {
  const hash = createHash('sha1');
  await withBench(
    {
      extensions: {},
      prepare: ({ network }) => (network.tap = (packet) => hash.update(`${network.now()}`).update(packet)),
    },
    async (bench) => {
      const download = await bench.stream();
      bench.wifi.cut();
      // Past the age at which a connection replaces its keys.
      await bench.run(2200);
      hash.update(`${download.received}`);
    },
  );
  return hash.digest('hex');
}

test('a seed replays an agent and a converter packet for packet', async () => {
  expect(await digestOfRun()).toBe(await digestOfRun());
});
