// The connection's parts, each alone: values in, verdicts out.
import { describe, expect, it } from 'vitest';
import { Fallback, type SubflowHistory } from '../../../src/mptcp/fallback.ts';
import { OptionDropDetector } from '../../../src/mptcp/handshake/option-drop-detector.ts';
import { Lifetime } from '../../../src/mptcp/lifetime.ts';
import { JoinGate } from '../../../src/mptcp/paths/join-gate.ts';
import { LinkPathManager } from '../../../src/mptcp/paths/link-path-manager.ts';
import type { ManagedSubflow } from '../../../src/mptcp/paths/path-manager.ts';
import { DataRetransmitTimer } from '../../../src/mptcp/send/data-retransmit-timer.ts';
import type { Path } from '../../../src/tcp/link.ts';

describe('Fallback', () => {
  function create(history: Partial<SubflowHistory> = {}, { droppedData = false, confirmFallback = false } = {}) {
    const clean = { intact: true, sentInOrder: true, receivedInOrder: true, holdsUnmapped: false, dataAckSeen: false };
    const first = { ...clean, ...history };
    const options = { confirmFallback: () => confirmFallback };
    const fallback = new Fallback(first, { confirmed: true, droppedData }, { dssSeen: true }, options);
    const remedies = () => [fallback.remedyFor('options-missing', first), fallback.remedyFor('peer-fell-back', first)];
    return { first, fallback, remedies };
  }

  it('allows it on the first subflow alone', () => {
    const { first, fallback, remedies } = create();
    expect(remedies()).toEqual(['fallbackOptionsStripped', 'fallbackByPeer']);
    expect(fallback.remedyFor('options-missing', { ...first })).toBeUndefined();
  });

  it.each([
    [{ intact: false }, {}],
    [{ sentInOrder: false }, {}],
    [{ receivedInOrder: false }, {}],
    [{}, { droppedData: true }],
  ])('never allows it after %o %o', (history, rest) => {
    expect(create(history, rest).remedies()).toEqual([undefined, undefined]);
    expect(create(history, { ...rest, confirmFallback: true }).remedies()).toEqual([undefined, undefined]);
  });

  it.each([{ holdsUnmapped: true }, { dataAckSeen: true }])("takes only the peer's word after %o", (history) => {
    expect(create(history).remedies()).toEqual([undefined, 'fallbackByPeer']);
  });

  it("takes only the peer's word once it may have begun on the control stream", () => {
    const { fallback, remedies } = create();
    fallback.onControlStreamAgreed();
    expect(remedies()).toEqual([undefined, 'fallbackByPeer']);
  });

  it('asks the peer until a join is complete, if it is to confirm', () => {
    const { fallback, remedies } = create({}, { confirmFallback: true });
    fallback.onJoinAuthenticated();
    expect([fallback.safe, ...remedies()]).toEqual([false, 'quarantine', 'fallbackByPeer']);
    fallback.onJoinCompleted();
    expect(remedies()).toEqual([undefined, undefined]);
  });
});

describe('LinkPathManager', () => {
  const remote = { address: '198.51.100.1', port: 80 };
  const [wifi, cell] = ['wifi', 'cell'].map((name) => ({ link: { name }, address: '192.0.2.1' })) as [Path, Path];
  const on = (path: Path, state: Partial<ManagedSubflow> = {}) =>
    ({ path, remote, openedAt: 0, isJoin: true, established: true, working: true, ...state }) as ManagedSubflow;
  const stalled = on(wifi, { working: false, liveness: { stalledAt: 100 } as ManagedSubflow['liveness'] });

  it('opens a subflow on each link that has none', () => {
    const { steps } = new LinkPathManager(false).plan(0, [on(wifi)], [wifi, cell], [remote]);
    expect(steps).toMatchObject([{ open: { path: cell, remote } }]);
  });

  it('gives a stalled subflow a successor after a second, and closes it once that works', () => {
    const manager = new LinkPathManager(false);
    expect(manager.plan(500, [stalled], [wifi], [remote])).toEqual({ steps: [], reviewAt: 1100 });
    expect(manager.plan(1100, [stalled], [wifi], [remote]).steps).toMatchObject([{ open: { path: wifi } }]);
    expect(manager.plan(1200, [stalled, on(wifi)], [wifi], [remote]).steps).toEqual([{ close: stalled }]);
  });

  it('gives up a route on which the network has interfered twice', () => {
    const manager = new LinkPathManager(false);
    for (const now of [0, 1000]) manager.onSubflowClosed(now, on(wifi, { meddled: true }), []);
    expect([manager.plan(60_000, [], [wifi], [remote]).steps, manager.everyRouteInterferes]).toEqual([[], true]);
  });
});

it('JoinGate holds idle connections back before busy ones, and calls them when there is room', () => {
  const gate = new JoinGate();
  let calls = 0;
  for (let i = 0; i < 256; i++) gate.enter();
  expect([gate.admits({ review: () => calls++ }, false), gate.admits({ review() {} }, true)]).toEqual([false, true]);
  gate.leave();
  expect(calls).toBe(1);
});

it('Lifetime counts from the loss of the last working subflow, unless an abort comes sooner', () => {
  const lifetime = new Lifetime();
  lifetime.review(100, true, 5000);
  lifetime.review(900, true, 5000);
  expect(lifetime.due).toBe(5100);
  lifetime.lingerUntil(2000);
  lifetime.review(1000, true, 5000);
  expect([lifetime.due, lifetime.onTimer(2000)]).toEqual([2000, 'aborted']);
});

it('DataRetransmitTimer doubles its interval and each repair, until there is progress', () => {
  const timer = new DataRetransmitTimer();
  timer.start(0, 100);
  timer.onExpiry();
  timer.start(100, 100);
  expect([timer.due, timer.waitingSince]).toEqual([300, 0]);
  timer.beginRepair(100_000);
  expect([timer.nextRepair(0, 100_000).end, timer.nextRepair(0, 100_000).end]).toEqual([16_384, 32_768]);
  expect([timer.onProgress(50_000), timer.onProgress(100_000), timer.due]).toEqual([true, false, Infinity]);
});

it('OptionDropDetector needs two tests of which only the bare half was answered', () => {
  const detector = new OptionDropDetector();
  const test = () => {
    detector.onPairSent();
    return detector.onBareAck();
  };
  expect([detector.onBareAck(), test(), test()]).toEqual([undefined, 'send-pair', 'options-dropped']);
});
