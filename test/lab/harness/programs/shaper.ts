// A link with a rate, a delay, a queue and loss, between two TAP devices, for kernels that lack netem.
// Arguments: the two devices' names and a shape as JSON. Each line of standard input is a new shape.
import { constants, openSync, writeSync } from 'node:fs';
import koffi from 'koffi';
import { check, libc } from '../../../../src/host/linux/libc.ts';
import { Replay } from '../../../../src/transport/replay.ts';
import { readRecording } from '../../../bench/recordings.ts';
import type { Shape } from '../network.ts';

const TUNSETIFF = 0x400454ca;
const TAP_WITHOUT_PREFIX = 0x1002;
const POLLIN = 1;
const ETHERNET_HEADER = 14;
const FRAME = 1600;
const MAX_FRAMES = 32768;
/** Waking for every frame would take a whole core. */
const SHORTEST_SLEEP_MS = 0.25;

const ppoll = koffi.load(null).func('int ppoll(void *, unsigned long, void *, void *)');
let shape = JSON.parse(process.argv[4]!) as Shape;

function openTap(name: string) {
  const fd = openSync('/dev/net/tun', constants.O_RDWR | constants.O_NONBLOCK);
  const description = Buffer.alloc(40);
  description.write(name);
  description.writeUInt16LE(TAP_WITHOUT_PREFIX, 16);
  check(libc.ioctl(fd, TUNSETIFF, description), `make ${name}`);
  return fd;
}

class Direction {
  private readonly queue: { bytes: Buffer; length: number; due: number }[] = [];
  private readonly spare: Buffer[] = [];
  private idleAt = 0;
  /** When the policer's bucket will be full again. */
  private refilledAt = 0;
  private replay: { chances: Replay; mbit: number } | undefined;

  constructor(
    private readonly from: number,
    private readonly to: number,
  ) {}

  play(file: string | undefined) {
    const recording = file ? readRecording(file) : undefined;
    this.replay = recording && { chances: new Replay(recording.chances, performance.now()), mbit: recording.rate };
  }

  take() {
    const { replay } = this;
    const { mbit, rttMs, queueMs = 40, loss = 0, mtu = 1500 } = shape;
    for (let count = 0; count < 64; count++) {
      const bytes = this.spare.pop() ?? Buffer.allocUnsafeSlow(FRAME);
      const length = libc.read(this.from, bytes, FRAME);
      const now = performance.now();
      const queuedMs = replay ? replay.chances.queuedBytes(now) / (replay.mbit * 125) : this.idleAt - now;
      const full = queuedMs > queueMs || this.queue.length >= MAX_FRAMES;
      if (length <= 0 || full || length > mtu + ETHERNET_HEADER || Math.random() < loss || this.polices(now, length)) {
        this.spare.push(bytes);
        if (length <= 0) return;
        continue;
      }
      this.idleAt =
        replay?.chances.serve(now, length - ETHERNET_HEADER) ?? Math.max(this.idleAt, now) + length / (mbit * 125);
      this.queue.push({ bytes, length, due: this.idleAt + rttMs / 2 });
    }
  }

  /** Returns when the next frame is due. */
  deliver() {
    const now = performance.now();
    while (this.queue[0] && this.queue[0].due <= now) {
      const { bytes, length } = this.queue.shift()!;
      libc.write(this.to, bytes, length);
      this.spare.push(bytes);
    }
    return this.queue[0]?.due ?? Infinity;
  }

  private polices(now: number, length: number) {
    if (!shape.policed) return false;
    const bytesPerMs = shape.policed.mbit * 125;
    const refilledAt = Math.max(now, this.refilledAt) + length / bytesPerMs;
    if ((refilledAt - now) * bytesPerMs > shape.policed.bucketBytes) return true;
    this.refilledAt = refilledAt;
    return false;
  }
}

const [near, far] = [openTap(process.argv[2]!), openTap(process.argv[3]!)];
const directions = [new Direction(near, far), new Direction(far, near)];
/** Three of `struct pollfd`: a descriptor, then the events asked for and, in the upper half, those that came. */
const watched = Int32Array.of(near, POLLIN, far, POLLIN, 0, POLLIN);
const timeout = new BigInt64Array(2);
const line = Buffer.alloc(4096);
directions[1]!.play(shape.recording);
writeSync(1, 'ready\n');
for (;;) {
  const wait = Math.min(...directions.map((direction) => direction.deliver())) - performance.now();
  timeout[1] = BigInt(Math.round(Math.min(Math.max(wait, SHORTEST_SLEEP_MS), 900) * 1e6));
  ppoll(watched, 3, timeout, null);
  directions.forEach((direction, at) => (watched[at * 2 + 1]! >> 16) & POLLIN && direction.take());
  if (watched[5]! >> 16) {
    const length = libc.read(0, line, line.length);
    if (length <= 0) break;
    shape = JSON.parse(line.toString('utf8', 0, length).trim().split('\n').at(-1)!) as Shape;
    directions[1]!.play(shape.recording);
    writeSync(1, 'reshaped\n');
  }
}
