// A test call: datagrams at a voice call's rate, which the converter sends back.
import { ControlError } from '../../control/rpc.ts';
import type { CallResult, Finding } from '../../control/status.ts';
import { DATAGRAM_ECHO } from '../../convert/services.ts';
import type { Engine } from '../engine.ts';
import { delay } from '../race.ts';

/** G.711, in packets of 20 ms. */
const VOICE = { bytes: 160, intervalMs: 20 };
const LARGE_BYTES = 4_000;
/** A large datagram has several frames to lose, so it is sent a few times. */
const LARGE_EVERY = 10;
/** How long the last echoes are waited for. The first may have had to wait for the stream. */
const LATE_MS = { first: 3_000, others: 1_000 };
const DOCTOR_SECONDS = 0.6;

export async function testCall({ context, datagrams, router }: Engine, seconds: number): Promise<CallResult> {
  const { stack } = context;
  const obstacle = router.suspension?.reason ?? datagrams.obstacle();
  if (obstacle) throw new ControlError('failed', `No test call can be made. ${obstacle}`);
  const large = Buffer.alloc(LARGE_BYTES);
  context.fillRandom(large);
  const sentAt: number[] = [];
  const delays = new Map<number, number>();
  let largePassed = false;
  let heardAt = Infinity;
  let longestGapMs = 0;
  const deliver = (_: unknown, payload: Uint8Array): void => {
    largePassed ||= large.equals(payload);
    const number = payload.length === VOICE.bytes ? Buffer.from(payload).readUInt32BE() : Infinity;
    if (number >= sentAt.length) return;
    delays.set(number, stack.now() - sentAt[number]!);
    longestGapMs = Math.max(longestGapMs, stack.now() - heardAt);
    heardAt = stack.now();
  };
  const socket = datagrams.open('test', { deliver, fail: () => {} });
  const savedBefore = datagrams.counters.datagramsSaved!;
  try {
    const began = stack.now();
    while (sentAt.length * VOICE.intervalMs < seconds * 1000) {
      const payload = Buffer.alloc(VOICE.bytes);
      payload.writeUInt32BE(sentAt.push(stack.now()) - 1);
      socket.send(DATAGRAM_ECHO, payload);
      if (!largePassed && sentAt.length % LARGE_EVERY === 0) socket.send(DATAGRAM_ECHO, large);
      await delay(stack, Math.max(0, began + sentAt.length * VOICE.intervalMs - stack.now()));
    }
    const ended = stack.now();
    const waits = (): boolean => stack.now() - ended < (delays.size === 0 ? LATE_MS.first : LATE_MS.others);
    while ((delays.size < sentAt.length || !largePassed) && waits()) await delay(stack, VOICE.intervalMs);
    const median = [...delays.values()].sort((a, b) => a - b)[delays.size >> 1];
    const timing = median !== undefined && {
      rttMs: Math.round(median),
      longestGapMs: Math.round(Math.max(longestGapMs, ended - heardAt)),
    };
    const saved = Math.max(0, datagrams.counters.datagramsSaved! - savedBefore);
    const paths = socket.describe(began).flatMap((flow) => flow.paths);
    return { sent: sentAt.length, lost: sentAt.length - delays.size, saved, largePassed, paths, ...timing };
  } finally {
    socket.close();
  }
}

/** `faulty` are the links whose fault has been named already, and is not said again. */
export async function examineUdp(engine: Engine, faulty: readonly string[]): Promise<Finding[]> {
  const finding = (result: Finding['result'], text: string, remedy?: string): Finding[] => [
    { subject: 'UDP', result, text, remedy },
  ];
  if (engine.router.suspension) return [];
  const obstacle = engine.datagrams.obstacle();
  if (obstacle) return finding('skipped', `${obstacle} Calls are not bonded.`);
  const { sent, lost, rttMs, largePassed, paths } = await testCall(engine, DOCTOR_SECONDS);
  if (rttMs === undefined) {
    return finding('failed', 'A test call through the converter got no answer.', "Read the converter's log.");
  }
  const text = `A test call through the converter took ${rttMs} ms, and lost ${lost} of ${sent} packets.`;
  if (paths.some(({ transport }) => transport === 'stream')) {
    const chosen = engine.context.settings().transport === 'tun';
    const remedy =
      faulty.length > 0 || chosen ? undefined : "Open the converter's port to UDP, or use another network.";
    return finding(remedy ? 'warning' : 'ok', `${text} It went inside TCP, where a loss delays what follows.`, remedy);
  }
  if (!largePassed) return finding('warning', `${text} Large packets did not pass.`, 'Try a smaller MTU.');
  const works = (name: string): boolean => engine.links.named(name)?.works === true && !faulty.includes(name);
  const lacking = paths.filter(({ link, rttMs }) => rttMs === undefined && works(link)).map(({ link }) => link);
  if (lacking.length === 0) return finding('ok', text);
  const remedy = 'A call would pause for a second or two before it moved there. Another network may let UDP out.';
  return finding('warning', `${text} UDP gets no answer on ${lacking.join(' or ')}.`, remedy);
}
