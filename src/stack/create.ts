import { dial } from '../mptcp/handshake/create.ts';
import type { ConnectOptions } from '../mptcp/options.ts';
import type { Stream } from '../mptcp/stream.ts';
import type { Link } from '../tcp/link.ts';
import type { Listener, ListenOptions, Stack, StackOptions } from './api.ts';
import { Demultiplexer } from './demultiplexer.ts';
import { StackEnvironment } from './environment.ts';
import { PortListener } from './listener.ts';

/**
 * A poll ends after this many timers, and this many connections, so that packets are read in between. Otherwise an
 * overloaded stack would send more than it reads the answers to, time out, and send still more.
 */
const TIMERS_PER_POLL = 256;
const CONNECTIONS_PER_POLL = 256;

export function createStack(options: StackOptions): Stack {
  return new PolledStack(options);
}

/** `Stack` documents it. */
class PolledStack implements Stack {
  onWake = (): void => {};
  readonly now: () => number;
  private readonly env: StackEnvironment;
  private readonly demultiplexer: Demultiplexer;
  private polling = false;
  /** There may be only one more poll, and every connection is owed its `onClose`. */
  private closed = false;
  /** A poll is sure to come, so the driver need not be woken. */
  private awake = false;

  constructor(options: StackOptions) {
    this.now = options.now;
    this.env = new StackEnvironment(options, () => this.wake());
    this.demultiplexer = new Demultiplexer(this.env);
  }

  get counters(): Readonly<Record<string, number>> {
    return this.env.counters;
  }

  handlePacket(link: Link, packet: Uint8Array, checksumValid = false): void {
    this.env.readClock();
    this.demultiplexer.handle(link, packet, checksumValid);
  }

  poll(): number {
    const { env } = this;
    if (this.polling) return env.timers.next();
    this.polling = this.awake = true;
    try {
      env.timers.run(env.readClock(), TIMERS_PER_POLL);
      this.serviceQueue();
    } finally {
      this.polling = this.awake = false;
      if (env.queue.length > 0 || env.timers.next() <= env.now) this.wake();
    }
    return env.timers.next();
  }

  connect(options: ConnectOptions): Stream {
    this.env.readClock();
    return dial(this.env, options, this.env.admit()).stream;
  }

  listen(options: ListenOptions): Listener {
    const { listeners } = this.demultiplexer;
    const listener = new PortListener(this.env, options);
    listeners.add(listener);
    return { close: () => listeners.delete(listener) };
  }

  pathsChanged(): void {
    for (const connection of this.env.connections) connection.pathsChanged();
  }

  noteCall(address: string): void {
    this.env.peers.noteCall(address, this.now());
  }

  forgetLink(link: Link): void {
    this.env.peers.forget(link);
  }

  schedule(delayMs: number, action: () => void): () => void {
    const timer = this.env.timer({ onTimer: action });
    timer.arm(this.now() + delayMs);
    return () => timer.dispose();
  }

  close(): void {
    this.demultiplexer.listeners.clear();
    for (const connection of this.env.connections) connection.destroy();
    this.env.timeWait.clear();
    this.closed = true;
  }

  usage(): ReturnType<Stack['usage']> {
    const { connections, table, timeWait, timers, pool } = this.env;
    return {
      connections: connections.size,
      subflows: table.size + timeWait.size,
      timers: timers.armed,
      bufferBytes: pool.used,
    };
  }

  private serviceQueue(): void {
    const { env } = this;
    for (let left = this.closed ? Infinity : CONNECTIONS_PER_POLL; left > 0 && env.queue.length > 0;) {
      const batch = env.queue.splice(0, left);
      left -= batch.length;
      let done = 0;
      try {
        for (; done < batch.length; done++) batch[done]!.service();
      } finally {
        // A handler has thrown. Every connection of the batch is still owed its turn.
        if (done < batch.length) env.queue.unshift(...batch.slice(done));
      }
    }
  }

  private wake(): void {
    if (this.awake) return;
    this.awake = true;
    this.onWake();
  }
}
