import { expect, test } from 'vitest';
import { withBench } from './bench.ts';

test.each(['127.0.0.1', '::1', '224.0.0.1', 'ff02::1', '255.255.255.255'])(
  'no converter is asked for %s, even under a rule for every address',
  (address) =>
    withBench({}, async (bench) => {
      await bench.dial();
      await bench.change({
        rules: [
          { network: '0.0.0.0/0', route: 'converter' },
          { network: '::/0', route: 'converter' },
        ],
      });
      const before = { ...bench.relay.counters };
      await bench.dial(address).catch(() => {});
      expect(bench.relay.counters).toEqual(before);
    }),
);
