// Gathers applications' datagrams that come together for one destination, so that the kernel takes them in one call.
import { MAX_DATAGRAMS, MAX_TRAIN } from './segmenter.ts';
import type { Train } from './socket.ts';

/** What fits Ethernet's MTU in either family. The kernel does not fragment a train's datagrams. */
const MAX_SIZE = 1452;

export class TrainBuilder<Target> {
  private readonly bytes = Buffer.allocUnsafeSlow(65_536);
  private target: Target | undefined;
  private length = 0;
  private datagramSize = 0;
  private due = false;

  constructor(
    private readonly same: (one: Target, other: Target) => boolean,
    private readonly send: (train: Train, target: Target) => void,
  ) {}

  /** It leaves before the process next waits. */
  add(payload: Uint8Array, target: Target): void {
    if (!this.takes(payload.length, target)) {
      this.flush();
      this.target = target;
      this.datagramSize = payload.length;
    }
    this.bytes.set(payload, this.length);
    this.length += payload.length;
    if (this.due) return;
    this.due = true;
    setImmediate(() => {
      this.due = false;
      this.flush();
    });
  }

  flush(): void {
    const { bytes, length, datagramSize, target } = this;
    if (target === undefined) return;
    this.target = undefined;
    this.length = 0;
    this.send({ bytes, length, datagramSize, trafficClass: 0 }, target);
  }

  /** Only a train's last datagram may be shorter than its first. */
  private takes(size: number, target: Target): boolean {
    const { length, datagramSize } = this;
    if (this.target === undefined || size === 0 || size > datagramSize || datagramSize > MAX_SIZE) return false;
    const room = length % datagramSize === 0 && length + size <= MAX_TRAIN && length < MAX_DATAGRAMS * datagramSize;
    return room && this.same(this.target, target);
  }
}
