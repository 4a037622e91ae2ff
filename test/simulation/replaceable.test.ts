// A scheduler and a path manager written against the library's entry point alone, in place of the built-in ones.
import { expect, test } from 'vitest';
import type { ConnectOptions, PathManager, Scheduler } from '../../src/index.ts';
import { laptopTopology, type Network, simulate, Traffic } from './network/index.ts';

const SIZE = 300_000;

function upload(network: Network, options: Partial<ConnectOptions>, cutCellAt = Infinity) {
  const { laptop, converter, wifi, cell, converterLink } = laptopTopology(network);
  let server: Traffic | undefined;
  converter.stack.listen({ port: 80, onConnection: (stream) => (server = new Traffic(stream).send(1)) });
  const paths = [wifi.path(), cell.path()];
  const remote = { address: converterLink.address(), port: 80 };
  const stream = laptop.stack.connect({ path: paths[0]!, paths: () => paths, remote, ...options });
  const client = new Traffic(stream);
  network.run(500);
  client.send(SIZE);
  if (cutCellAt < Infinity) network.schedule(cutCellAt, () => cell.cut());
  network.runUntil(() => server?.received === SIZE, 10_000);
  expect(server?.received).toBe(SIZE);
  return stream.subflows().map(({ link, bytesOut }) => [link.name, bytesOut] as const);
}

const slowestOnly = (): Scheduler => ({
  schedule(queue, subflows) {
    const slowest = subflows.reduce((a, b) => (a.rtt.minimum > b.rtt.minimum ? a : b));
    while (queue.backlog > 0 && queue.sendNext(slowest));
  },
});

test('a scheduler of our own decides what each subflow carries', () =>
  simulate(1, (network) => {
    expect(upload(network, { scheduler: slowestOnly })).toEqual([
      ['wifi', 0],
      ['cell', SIZE],
    ]);
  }));

test('failover needs no help from the scheduler', () =>
  simulate(1, (network) => {
    const [wifi, cell] = upload(network, { scheduler: slowestOnly }, 60);
    expect([wifi![1] > 0, cell![1] > 0]).toEqual([true, true]);
  }));

test('a scheduler cannot send bytes that the stream does not have in flight', () =>
  simulate(1, (network) => {
    const careless = (): Scheduler => ({
      schedule(queue, subflows, now) {
        slowestOnly().schedule(queue, subflows, now);
        queue.sendAgain(subflows[0]!, queue.acked - 1000, 1000);
        queue.sendAgain(subflows[0]!, queue.sent, 1000);
      },
    });
    expect(upload(network, { scheduler: careless })[0]).toEqual(['wifi', 0]);
  }));

test('a path manager of our own decides which subflows exist', () =>
  simulate(1, (network) => {
    const threeOnLastPath = (): PathManager => ({
      plan(_now, subflows, paths, remotes) {
        const route = { path: paths.at(-1)!, remote: remotes[0]! };
        const wanted = subflows.filter(({ path }) => path === route.path);
        const others = wanted.some(({ working }) => working) ? subflows.filter((each) => !wanted.includes(each)) : [];
        const joins = Array.from({ length: 3 - wanted.length }, () => ({ open: route }));
        return { steps: [...others.map((close) => ({ close })), ...joins], reviewAt: Infinity };
      },
    });
    expect(upload(network, { pathManager: threeOnLastPath }).map(([link]) => link)).toEqual(['cell', 'cell', 'cell']);
  }));
