// An application's UDP socket that talks to echo servers. Each datagram says whose it is, and is checked when it returns.
import assert from 'node:assert/strict';
import type { Endpoint } from '../../src/packet/address.ts';
import type { Clock } from '../../src/session/environment.ts';

export const LABEL_BYTES = 6;
const FILLER = Buffer.from(Array.from({ length: 65_536 + 251 }, (_, index) => index % 251));

export function payloadOf(owner: number, number: number, size: number): Buffer {
  const payload = Buffer.from(FILLER.subarray(number % 251, (number % 251) + size));
  payload.writeUInt16BE(owner);
  payload.writeUInt32BE(number, 2);
  return payload;
}

export class Application {
  readonly sent: { to: Endpoint; size: number; at: number }[] = [];
  /** By number, in order of arrival. */
  readonly delays = new Map<number, number>();
  readonly failures: string[] = [];
  /** What came that was no echo of its own. Unless it is set, that fails the test. */
  others: { from: Endpoint; payload: Buffer }[] | undefined;
  private stopSending: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    readonly id: number,
    readonly sendRaw: (to: Endpoint, payload: Buffer) => void,
  ) {}

  get lost(): number {
    return this.sent.length - this.delays.size;
  }

  /** Echoes that came after a later one. */
  get overtaken(): number {
    let newest = -1;
    return [...this.delays.keys()].filter((number) => number < (newest = Math.max(newest, number))).length;
  }

  delayPercentile(percent: number): number {
    const sorted = [...this.delays.values()].sort((a, b) => a - b);
    return sorted[Math.floor(((sorted.length - 1) * percent) / 100)]!;
  }

  send(to: Endpoint, size = 160): void {
    const number = this.sent.push({ to, size, at: this.clock.now() }) - 1;
    this.sendRaw(to, payloadOf(this.id, number, size));
  }

  /** A voice call, unless told otherwise. */
  start(to: Endpoint, { size = 160, perSecond = 50 } = {}): this {
    this.send(to, size);
    this.stopSending = this.clock.schedule(1000 / perSecond, () => this.start(to, { size, perSecond }));
    return this;
  }

  stop(): void {
    this.stopSending?.();
  }

  receive(from: Endpoint, bytes: Uint8Array): void {
    const payload = Buffer.from(bytes);
    if (this.others && (payload.length < LABEL_BYTES || payload.readUInt16BE() !== this.id)) {
      return void this.others.push({ from, payload });
    }
    const number = payload.readUInt32BE(2);
    const { to, size, at } = this.sent[number] ?? assert.fail(`datagram ${number} was never sent`);
    assert(payload.equals(payloadOf(this.id, number, size)), `datagram ${number} was altered, or is another flow's`);
    assert(from.address === to.address && from.port === to.port, `datagram ${number} came from the wrong peer`);
    assert(!this.delays.has(number), `datagram ${number} came twice`);
    this.delays.set(number, this.clock.now() - at);
  }
}
