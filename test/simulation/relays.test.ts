// splice, bridge and toDuplex, each between a client and a server on the simulator.
import { describe, expect, it, vi } from 'vitest';
import type { Stream } from '../../src/mptcp/stream.ts';
import { bridge } from '../../src/streams/bridge.ts';
import { toDuplex } from '../../src/streams/duplex.ts';
import { splice } from '../../src/stack/splice.ts';
import { laptopTopology, Network, patternAt, Traffic } from './network/index.ts';

const RELAYS = {
  splice,
  'bridge to toDuplex': (a: Stream, b: Stream, onDone: () => void) => bridge(a, toDuplex(b), onDone),
};

/** Node's streams move between ticks, so virtual time goes on in steps. */
async function until(network: Network, holds: () => unknown, stepMs = 10) {
  for (let steps = 0; !holds(); steps++) {
    if (steps > 20_000) throw new Error(`never: ${String(holds)}`);
    network.run(stepMs);
    await new Promise(setImmediate);
  }
}

async function relayed(relay: (typeof RELAYS)[keyof typeof RELAYS]) {
  const network = new Network(1);
  const { laptop, converter, server, wifi, converterLink, serverLink } = laptopTopology(network, {
    serverLink: { rate: 100 },
  });
  const onDone = vi.fn();
  let counts = { forward: 0, backward: 0 };
  let far: Traffic | undefined;
  server.stack.listen({ port: 80, onConnection: (stream) => (far = new Traffic(stream)) });
  converter.stack.listen({
    port: 80,
    onConnection(stream) {
      const remote = { address: serverLink.address(), port: 80 };
      counts = relay(stream, converter.stack.connect({ path: converterLink.path(), remote, multipath: false }), onDone);
    },
  });
  const near = new Traffic(
    laptop.stack.connect({ path: wifi.path(), remote: { address: converterLink.address(), port: 80 } }),
  );
  await until(network, () => far);
  return { network, ends: { client: near, server: far! }, middle: converter.stack, onDone, counts };
}

describe.each(Object.entries(RELAYS))('%s', (_, relay) => {
  describe.each([
    ['client', 'server'],
    ['server', 'client'],
  ] as const)('from the %s to the %s', (from, to) => {
    it('passes a half-close on, and the answer back', async () => {
      const { network, ends, middle, onDone, counts } = await relayed(relay);
      ends[from].send(100_000).end();
      await until(network, () => ends[to].stream.ended);
      network.run(600_000);
      ends[to].send(300_000).end();
      await until(network, () => ends[from].closed && ends[to].closed && onDone.mock.calls.length);
      expect([ends[to].received, ends[from].received, ends[from].failure, ends[to].failure]).toEqual([
        100_000,
        300_000,
        undefined,
        undefined,
      ]);
      expect([onDone.mock.calls, counts.forward + counts.backward]).toEqual([[[undefined]], 400_000]);
      network.run(200_000);
      expect(middle.usage()).toEqual({ connections: 0, subflows: 0, timers: 0, bufferBytes: 0 });
    });

    it('passes a reset on, behind the last words', async () => {
      const { network, ends, onDone } = await relayed(relay);
      ends[from].send(500);
      ends[from].stream.abort(1000);
      await until(network, () => ends[to].closed && onDone.mock.calls.length);
      expect([ends[to].received, ends[to].stream.ended, ends[to].failure]).toEqual([500, false, { kind: 'reset' }]);
      expect(onDone).toHaveBeenCalledOnce();
    });

    it('holds bounded memory for a reader that stops, and loses nothing', async () => {
      const { network, ends } = await relayed(relay);
      ends[to].pause();
      ends[from].send(Infinity);
      const runFor = (ms: number, end = network.now() + ms) => until(network, () => network.now() >= end, 50);
      await runFor(5000);
      const stoppedAt = ends[from].sent;
      await runFor(20_000);
      expect(ends[from].sent).toBe(stoppedAt);
      expect(stoppedAt).toBeLessThan(12 << 20);
      ends[to].resume();
      await until(network, () => ends[to].received > stoppedAt);
    });
  });
});

describe('toDuplex', () => {
  async function connected() {
    const network = new Network(1);
    const { laptop, server, wifi, serverLink } = laptopTopology(network);
    let far: Traffic | undefined;
    server.stack.listen({ port: 80, onConnection: (stream) => (far = new Traffic(stream)) });
    const duplex = toDuplex(
      laptop.stack.connect({ path: wifi.path(), remote: { address: serverLink.address(), port: 80 } }),
    );
    await until(network, () => far);
    return { network, duplex: duplex.on('error', () => {}), far: far! };
  }

  it('turns a reset into an error, never into an end', async () => {
    const { network, duplex, far } = await connected();
    duplex.resume();
    far.stream.abort();
    await until(network, () => duplex.closed);
    expect([duplex.errored?.cause, duplex.readableEnded]).toEqual([{ kind: 'reset' }, false]);
  });

  it('keeps what came before an orderly close until it is read', async () => {
    const { network, duplex, far } = await connected();
    duplex.end();
    far.send(200_000).end();
    await until(network, () => far.closed);
    const chunks: Buffer[] = [];
    duplex.on('data', (chunk: Buffer) => chunks.push(chunk));
    await until(network, () => duplex.closed);
    expect([Buffer.concat(chunks).equals(patternAt(0, 200_000)), duplex.errored]).toEqual([true, null]);
  });

  it('sends what it had taken before it was destroyed, then a reset', async () => {
    const { network, duplex, far } = await connected();
    duplex.write(patternAt(0, 50_000));
    duplex.destroy();
    await until(network, () => far.closed);
    expect([far.received, far.failure]).toEqual([50_000, { kind: 'reset' }]);
  });
});
