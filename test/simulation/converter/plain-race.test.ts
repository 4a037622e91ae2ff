import { describe, expect, it } from 'vitest';
import { dropOptions } from '../agent/middleboxes.ts';
import { type Bench, onBench, SERVER, SILENT, SYN } from './bench.ts';

function openingTime(bench: Bench, options: Parameters<Bench['open']>[1] = {}) {
  const began = bench.network.now();
  const { laptop } = bench.open({ destination: SERVER }, options);
  const ms = bench.network.now() - began;
  laptop.abort();
  bench.network.run(100);
  return ms;
}

const synsTo = (bench: Bench, address: string) => bench.sentTo(address).filter(({ flags }) => flags === SYN);

describe('a server whose firewall drops SYNs that offer MPTCP', () => {
  it.each([
    ['in its SYN', {}, 1100],
    ['after the handshake', { late: true }, 400],
  ])('delays only the first connection of a client that asks %s', (_, options, firstMs) => {
    onBench({}, (bench) => {
      bench.serve();
      bench.topology.serverLink.middlebox = dropOptions;
      expect(openingTime(bench, options)).toBeLessThan(firstMs);
      expect(openingTime(bench, options)).toBeLessThan(60);
      expect(bench.leftOver()).toBe(0);
    });
  });

  it('is offered MPTCP again later', () => {
    onBench({}, (bench) => {
      bench.serve({ multipath: 1 });
      bench.topology.serverLink.middlebox = dropOptions;
      openingTime(bench);
      bench.topology.serverLink.middlebox = undefined;
      expect(bench.open().server.protocol).toBe('tcp');
      bench.network.run(601_000);
      expect(bench.open().server.protocol).toBe('mptcp-v1');
    });
  });
});

it('a distant server keeps MPTCP, and is handed one connection', () => {
  onBench({ serverLink: { delayMs: 250 } }, (bench) => {
    bench.serve({ multipath: 1 });
    for (let i = 0; i < 2; i++) expect(bench.open(undefined, { late: true }).server.protocol).toBe('mptcp-v1');
    bench.network.run(5000);
    expect(bench.accepted).toHaveLength(2);
  });
});

it("an unproven client's repeats take turns between the two SYNs, one each", () => {
  onBench({}, (bench) => {
    const { stream } = bench.start({ destination: SILENT }, { manualSynRetransmit: true, keepSyn: true });
    for (let i = 0; i < 3; i++) {
      bench.network.run(1000);
      stream.repeatSyn();
    }
    bench.network.run(1000);
    const [offering, plain] = synsTo(bench, SILENT.address).map(({ options }) => options.length);
    expect(plain).toBeLessThan(offering!);
    expect(synsTo(bench, SILENT.address).map(({ options }) => options.length)).toEqual([
      offering,
      plain,
      offering,
      plain,
    ]);
  });
});
