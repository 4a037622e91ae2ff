// The addresses that were last turned away, so that an administrator can see whom `clients.allow` leaves out.
import { LRUCache } from 'lru-cache';
import type { Log } from '../host/log.ts';
import type { ConverterStatus } from './api.ts';

const MAX_ADDRESSES = 16;
const FORGET_AFTER_MS = 3_600_000;
/** Anyone can cause a line, so there are few. */
const LOG_EVERY_MS = 60_000;

export class UnservedClients {
  private readonly askedAt = new LRUCache<string, number>({ max: MAX_ADDRESSES });
  private loggedAt = -Infinity;

  constructor(
    private readonly log: Pick<Log, 'warn'>,
    private readonly now: () => number,
  ) {}

  note(address: string): void {
    const now = this.now();
    const isNew = !this.askedAt.has(address);
    this.askedAt.set(address, now);
    if (!isNew || now < this.loggedAt + LOG_EVERY_MS) return;
    this.loggedAt = now;
    this.log.warn(`Refused ${address}: it is not enrolled, and not in "clients.allow". "plait status" lists others.`);
  }

  /** The latest first. */
  recent(): ConverterStatus['unserved'] {
    const now = this.now();
    return [...this.askedAt.entries()]
      .filter(([, at]) => now - at < FORGET_AFTER_MS)
      .map(([address, at]) => ({ address, secondsAgo: Math.floor((now - at) / 1000) }));
  }
}
