// Each data structure against a model that is too simple to be wrong.
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { MAX_PEERS_PER_LINK, PeerCache } from '../../../src/stack/peer-cache.ts';
import { Timers } from '../../../src/stack/timers.ts';
import { MemoryAccount, PagePool } from '../../../src/tcp/memory.ts';
import { PagedBuffer } from '../../../src/tcp/paged-buffer.ts';
import { RangeSet } from '../../../src/tcp/range-set.ts';
import { Scoreboard } from '../../../src/tcp/scoreboard.ts';
import { toOffset, toWire } from '../../../src/tcp/sequence.ts';
import { Random } from '../../simulation/network/random.ts';
import { checksum, Wire } from './script.ts';

/** Lists of an action and two numbers. */
const steps = <T extends string>(actions: T[], largest: number) =>
  fc.array(fc.tuple(fc.constantFrom(...actions), fc.nat(largest), fc.nat(largest)), { maxLength: 50, size: 'max' });

it('a range set holds what a list of flags does', () => {
  fc.assert(
    fc.property(steps(['add', 'add', 'remove'], 60), (script) => {
      const set = new RangeSet();
      const model = Array<string>(80).fill('.');
      for (const [action, start, size] of script) {
        set[action](start, start + (size % 12));
        model.fill(action === 'add' ? 'x' : '.', start, start + (size % 12));
        const runs = [...model.join('').matchAll(/x+/g)].map((run) => ({
          start: run.index,
          end: run.index + run[0].length,
        }));
        const from = runs.find(({ end }) => end > size);
        expect([set.ranges, set.from(size), set.at(size)]).toEqual([
          runs,
          from,
          model[size] === 'x' ? from : undefined,
        ]);
      }
    }),
  );
});

it('a paged buffer keeps what is unreleased or pinned, and then holds nothing', () => {
  const source = new Random(1).bytes(1_300_000);
  fc.assert(
    fc.property(steps(['write', 'write', 'release', 'pin', 'unpin'], 25_000), (script) => {
      const pool = new PagePool(Infinity);
      const buffer = new PagedBuffer(new MemoryAccount(pool, { onEvicted() {} }));
      const pins: [number, number][] = [];
      let [released, top] = [0, 0];
      const check = (start: number, end: number) =>
        expect(Buffer.concat(buffer.views(start, end)).equals(source.subarray(start, end))).toBe(true);
      for (const [action, a, b] of script) {
        const start = Math.min(top, released + a);
        const end = Math.min(top, start + b);
        if (action === 'write') {
          // The later part first, which leaves a gap for a moment.
          const middle = top + Math.min(a, b);
          buffer.write(middle, source, middle, top + a);
          buffer.write(top, source, top, middle);
          top += a;
        } else if (action === 'release') buffer.release((released = start));
        else if (action === 'unpin' && pins.length > 0) buffer.unpin(...pins.splice(a % pins.length, 1)[0]!);
        else if (action === 'pin' && start < end) {
          buffer.pin(start, end);
          pins.push([start, end]);
          expect(~buffer.sum(start, end) & 0xffff).toBe(checksum(source.subarray(start, end)));
        }
      }
      for (const range of [...pins, [released, top] as const]) check(range[0], range[1]);
      buffer.release(top);
      for (const pin of pins) buffer.unpin(...pin);
      expect(pool.used).toBe(0);
    }),
  );
});

it('a scoreboard knows the state of each byte, and reports its delivery once', () => {
  const actions = ['send', 'send', 'ack', 'sack', 'sack', 'lose', 'resend', 'forgetLosses', 'forgetSacks'] as const;
  fc.assert(
    fc.property(steps([...actions], 40), (script) => {
      const board = new Scoreboard();
      board.skipTo(0);
      let model: string[] = [];
      let [una, reported] = [0, 0];
      const listener = { onDelivered: (_: unknown, _end: number, bytes: number) => (reported += bytes) };
      const count = (state: string) => model.filter((each) => each === state).length;
      const arrive = (start: number, end: number, state: string) => {
        reported -= model.slice(start, end).filter((each) => each === 'inFlight' || each === 'lost').length;
        model.fill(state, start, end);
      };
      for (const [action, a, b] of script) {
        const start = Math.min(model.length, una + a);
        const end = Math.min(model.length, start + b);
        const lost = board.firstLost();
        if (action === 'send') {
          board.append(a + 1);
          model.push(...Array<string>(a + 1).fill('inFlight'));
        } else if (action === 'ack') {
          board.acknowledge(start, listener);
          arrive(una, (una = start), 'acked');
        } else if (action === 'sack' && start < end) {
          board.sack(start, end, listener);
          arrive(start, end, 'sacked');
        } else if (action === 'lose' && board.oldest) {
          model.fill('lost', board.oldest.start, board.oldest.end);
          board.markLost(board.oldest);
        } else if (action === 'resend' && lost) {
          const flight = board.isolate(lost.start, lost.start + a + 1);
          board.markResent(flight);
          model.fill('inFlight', flight.start, flight.end);
        } else if (action === 'forgetLosses' || action === 'forgetSacks') {
          board[action]();
          const [from, to] = action === 'forgetLosses' ? ['lost', 'inFlight'] : ['sacked', 'lost'];
          model = model.map((state) => (state === from ? to : state));
        }
        let linked = 0;
        for (let flight = board.oldest; flight; flight = flight.newer) linked += flight.end - flight.start;
        expect([board.inFlight, linked, board.lost, board.sacked, reported, board.firstLost()?.start ?? -1]).toEqual([
          ...['inFlight', 'inFlight', 'lost', 'sacked'].map(count),
          0,
          model.indexOf('lost'),
        ]);
      }
    }),
  );
});

it('timers fire once each, in order, at their last deadline', () => {
  fc.assert(
    fc.property(steps(['arm', 'arm', 'arm', 'disarm', 'dispose', 'run'], 100), (script) => {
      const heap = new Timers(() => {});
      const due = Array<number>(12).fill(Infinity);
      const disposed = new Set<number>();
      let fired: number[] = [];
      const timers = due.map((_, id) => heap.create({ onTimer: () => fired.push(due.splice(id, 1, Infinity)[0]!) }));
      let now = 0;
      for (const [action, a, delay] of script) {
        const id = a % due.length;
        if (action === 'run') {
          now += delay;
          const expected = due.filter((at) => at <= now).toSorted((x, y) => x - y);
          fired = [];
          heap.run(now);
          expect(fired).toEqual(expected);
          expect(heap.next()).toBe(Math.min(...due));
          continue;
        }
        const at = action === 'arm' ? now + delay : Infinity;
        if (action === 'dispose') disposed.add(id);
        if (action === 'dispose') timers[id]!.dispose();
        else timers[id]!.arm(at);
        due[id] = disposed.has(id) ? Infinity : at;
      }
      expect(heap.armed).toBe(due.filter(Number.isFinite).length);
    }),
  );
});

it('sequence numbers map to offsets across any number of wraps', () => {
  fc.assert(
    fc.property(
      fc.nat(2 ** 32 - 1),
      fc.nat(2 ** 50),
      fc.integer({ min: -(2 ** 31) + 1, max: 2 ** 31 - 1 }),
      (initial, offset, distance) => {
        const wire = toWire(offset, initial);
        expect(BigInt(wire)).toBe((BigInt(initial) + BigInt(offset)) % 2n ** 32n);
        expect(toOffset(wire, initial, offset + distance)).toBe(offset);
      },
    ),
  );
});

it('a peer stays cached while a subflow uses it, however many others come', () => {
  const [cache, { link }] = [new PeerCache(), new Wire('eth').path()];
  const tuple = { link, local: { address: '192.0.2.1', port: 1 }, remote: { address: '192.0.2.2', port: 2 } };
  const afterCrowd = () => {
    for (let index = 0; index < MAX_PEERS_PER_LINK; index++) cache.get(link, `10.0.${index >> 8}.${index & 255}`);
    return cache.get(link, tuple.remote.address);
  };
  const peer = afterCrowd();
  cache.retain(tuple, peer);
  cache.retain(tuple, peer);
  cache.release(tuple, peer);
  expect(afterCrowd()).toBe(peer);
  cache.release(tuple, peer);
  expect(cache.get(link, tuple.remote.address)).toBe(peer);
  expect(afterCrowd()).not.toBe(peer);
});
