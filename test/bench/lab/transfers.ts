// One measurement each, through whatever `dial` leads to.
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { fetchBytes, type Lab, PORTS } from '../../lab/harness/index.ts';
import { matchesPattern, patternChunks } from '../../lab/harness/pattern.ts';
import { megabits, quantile } from '../statistics.ts';
import type { Dial } from './subjects.ts';

const ENDLESS = 2 ** 40;
const WARM_UP_MS = 1500;
/** Lets the queues empty before the next measurement. */
const REST_MS = 300;
let sinkPort = 7000;

/** Mbit/s of what `received` counts, after the warm-up. */
export async function rate(received: () => number, ms: number): Promise<number> {
  await sleep(WARM_UP_MS);
  const [bytes, began] = [received(), performance.now()];
  await sleep(ms);
  return megabits(received() - bytes, performance.now() - began);
}

async function during<T>(socket: Socket, failure: Promise<unknown>, measurement: Promise<T>): Promise<T> {
  try {
    return await Promise.race([measurement, failure.then(() => measurement)]);
  } finally {
    socket.resetAndDestroy();
    await sleep(REST_MS);
  }
}

export async function downloadRate(dial: Dial, ms: number): Promise<number> {
  const socket = await dial(PORTS.http);
  let received = 0;
  const until = (bytes: number): boolean => (received = bytes) >= ENDLESS;
  return during(
    socket,
    fetchBytes(socket, ENDLESS, { until }),
    rate(() => received, ms),
  );
}

export async function uploadRate(lab: Lab, dial: Dial, ms: number): Promise<number> {
  let received = 0;
  const port = sinkPort++;
  let sink: Socket | undefined;
  const damage = new Promise((_, reject) => {
    lab.origin.listen(port, (accepted) => {
      sink = accepted.on('data', (chunk) => {
        if (!matchesPattern(chunk, received)) reject(new Error(`wrong bytes after ${received}`));
        received += chunk.length;
      });
    });
  });
  const socket = await dial(port);
  Readable.from(patternChunks(ENDLESS), { objectMode: false }).pipe(socket);
  // The sink resets too: a relay that is busy sending would not notice the source's reset until it had drained.
  const measurement = rate(() => received, ms).finally(() => sink?.resetAndDestroy());
  return during(socket, damage, measurement);
}

/** From asking for a new connection to the last byte. */
export async function downloadTime(dial: Dial, bytes: number): Promise<number> {
  const began = performance.now();
  const socket = await dial(PORTS.http);
  await fetchBytes(socket, bytes);
  const time = performance.now() - began;
  socket.destroy();
  return time;
}

/** The times of a 1,000-byte request, made again and again on one connection. */
export async function requestTimes(dial: Dial, ms: number, warmUpMs = WARM_UP_MS): Promise<number[]> {
  const [socket] = await Promise.all([dial(PORTS.http), sleep(warmUpMs)]);
  const times: number[] = [];
  for (const end = performance.now() + ms; performance.now() < end;) {
    const began = performance.now();
    await fetchBytes(socket, 1000);
    times.push(performance.now() - began);
  }
  socket.destroy();
  return times;
}

/** The 90th percentile of a request's time while a download fills the links. */
export async function delayUnderLoad(dial: Dial, ms: number): Promise<number> {
  const [times] = await Promise.all([requestTimes(dial, ms), downloadRate(dial, ms)]);
  return quantile(times, 0.9);
}
