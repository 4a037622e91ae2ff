import type { OwnedTables } from './nftables.ts';
import { DISCARD } from './probe-rules.ts';
import { deviceChain } from './rules.ts';

/** Whether there are egress hooks that can forward (Linux 5.17) and sets keyed by raw bytes (a late nftables 1.0). */
export function isRecent(tables: OwnedTables): boolean {
  return tables.accepts(
    'netdev plait_trial',
    [
      'set raw { typeof @nh,96,32 . @th,0,32; flags dynamic; size 1; }',
      deviceChain('keep', 'egress', { index: 1, name: 'lo' }, 0, [`@nh,96,32 . @th,0,32 @raw ${DISCARD}`]),
    ].join('\n'),
  );
}
