import { expect, test } from 'vitest';
import { laptopTopology, type Network, simulate, Traffic } from './network/index.ts';

test('when one connection finds that the peer has restarted, an idle one finds out too', () =>
  simulate(1, (network) => {
    const { laptop, converter, wifi, cell, converterLink } = laptopTopology(network);
    const accepted: Traffic[] = [];
    converter.stack.listen({ port: 80, onConnection: (stream) => accepted.push(new Traffic(stream).send(100)) });
    const paths = [wifi.path(), cell.path()];
    const remote = { address: converterLink.address(), port: 80 };
    const [busy, idle] = [1, 2].map(
      () => new Traffic(laptop.stack.connect({ path: paths[0]!, paths: () => paths, remote })),
    );
    network.run(10_000);

    for (const { stream } of accepted) stream.discard();
    busy!.send(100);
    network.run(2000);
    expect([busy!.failure, idle!.failure]).toEqual([{ kind: 'reset' }, { kind: 'reset' }]);
  }));

function transfer(network: Network, from: 'dialler' | 'acceptor', backup = false) {
  const topology = laptopTopology(network);
  const { laptop, converter, wifi, cell, converterLink } = topology;
  const accepted: Traffic[] = [];
  converter.stack.listen({
    port: 80,
    peerCrashTimeoutMs: 10_000,
    onConnection: (stream) => accepted.push(new Traffic(stream).send(100)),
  });
  const paths = [wifi.path(), { ...cell.path(), backup }];
  const remote = { address: converterLink.address(), port: 80 };
  const dialler = new Traffic(laptop.stack.connect({ path: paths[0]!, paths: () => paths, remote })).send(100);
  network.run(10_000);
  const ends = { dialler, acceptor: accepted[0]! };
  ends[from].send(10_000_000);
  network.run(500);
  return { ...topology, ...ends };
}

test.each([
  ['dialler', false],
  ['dialler', true],
  ['acceptor', false],
  ['acceptor', true],
] as const)('a dialler that is killed while the %s sends is given up within seconds (backup: %s)', (from, backup) =>
  simulate(1, (network) => {
    const { dialler, acceptor } = transfer(network, from, backup);
    dialler.stream.discard();
    network.run(15_000);
    expect(acceptor.failure).toBeDefined();
  }),
);

test('one that has been away is waited for, though its subflows are then reset', () =>
  simulate(1, (network) => {
    const { dialler, acceptor, wifi, cell } = transfer(network, 'acceptor');
    for (const link of [wifi, cell]) link.cut();
    network.run(10_000);
    dialler.stream.discard();
    for (const link of [wifi, cell]) link.restore();
    network.run(60_000);
    expect(acceptor.stream.subflows()).toEqual([]);
    expect(acceptor.failure).toBeUndefined();
  }));
