import type { Stack, StackOptions } from '../../../src/stack/api.ts';
import { createStack } from '../../../src/stack/create.ts';
import { type LinkOptions, SimulatedLink } from './link.ts';
import type { Network } from './network.ts';

export interface HostOptions extends Partial<StackOptions> {
  /** How long a packet waits for others to join its batch, as under interrupt moderation. Default 0. */
  readonly batchMs?: number;
  /** Timers fire only at multiples of this: 1 for Node on Linux, 15.6 on Windows. Default: exactly. */
  readonly tickMs?: number;
}

/** A machine with one stack, which it drives as a real driver would: a batch of packets, then a poll. */
export class Host {
  readonly stack: Stack;
  readonly links: SimulatedLink[] = [];
  private inbox: { link: SimulatedLink; packet: Buffer }[] = [];
  private runQueued = false;
  private timerAt = Infinity;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly network: Network,
    readonly name: string,
    private readonly options: HostOptions,
  ) {
    this.stack = createStack({ now: network.now, fillRandom: network.random.fork().fill, ...options });
    this.stack.onWake = () => this.wake();
  }

  addLink(name: string, options: LinkOptions): SimulatedLink {
    const link = new SimulatedLink(this.network, this, name, options);
    this.links.push(link);
    return link;
  }

  receive(link: SimulatedLink, packet: Buffer): void {
    this.inbox.push({ link, packet });
    this.wake(this.options.batchMs);
  }

  private wake(delayMs = 0): void {
    if (this.runQueued) return;
    this.runQueued = true;
    this.network.clock.schedule(delayMs, this.run);
  }

  private readonly onTimer = (): void => {
    this.timerAt = Infinity;
    if (!this.runQueued) this.run();
  };

  private readonly run = (): void => {
    const batch = this.inbox;
    this.inbox = [];
    this.runQueued = true;
    for (const { link, packet } of batch) this.stack.handlePacket(link, packet, !this.network.verifyChecksums);
    this.runQueued = false;
    const due = this.stack.poll();
    if (due >= this.timerAt) return;
    this.cancelTimer?.();
    this.timerAt = due;
    const { tickMs } = this.options;
    this.cancelTimer = this.network.clock.at(
      tickMs ? Math.max(due, Math.ceil(due / tickMs) * tickMs) : due,
      this.onTimer,
    );
  };
}
