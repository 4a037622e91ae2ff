import { expect, test } from 'vitest';
import { CONVERTER, PORTS, SERVER, withBench } from './bench.ts';

const REQUIRED = { extensions: { controlStream: 'required' } } as const;

test('a required extension that the converter lacks refuses the connection, which does not go direct', () =>
  withBench({ settings: REQUIRED, extensions: { controlStream: 'off' } }, async (bench) => {
    await expect(bench.dial()).rejects.toMatchObject({
      kind: 'blocked',
      message: expect.stringContaining('controlStream'),
    });
    expect(bench.peers.filter((peer) => peer !== CONVERTER.address)).toEqual([]);
  }));

test('a required extension rules out bypass, and going direct when the converter is cut off or refuses', () =>
  withBench({ settings: REQUIRED, extensions: {} }, async (bench) => {
    await bench.dial(SERVER, PORTS.multipath);
    expect((await bench.dial(SERVER, PORTS.multipath)).route).toBe('converter');
    bench.converterLink.reshape({ cut: true });
    await expect(bench.dial(SERVER, PORTS.multipath)).rejects.toMatchObject({ kind: 'hostUnreachable' });
    bench.relay.drain(() => {});
    await expect(bench.dial(SERVER, PORTS.multipath)).rejects.toMatchObject({ kind: 'blocked' });
    expect(new Set(bench.peers)).toEqual(new Set([CONVERTER.address]));
  }));

test.each([
  [[], false],
  [['cell'], true],
])('with the trusted links %j, trustedPaths is listed: %s', (trustedLinks, listed) =>
  withBench({ settings: { trustedLinks }, extensions: {} }, async (bench) => {
    await bench.stream();
    await bench.run(1000);
    const { extensions } = bench.status().connections[0]!;
    expect(extensions).toContain('controlStream');
    expect(extensions!.includes('trustedPaths')).toBe(listed);
  }),
);
