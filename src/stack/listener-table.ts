import type { Tuple } from '../tcp/environment.ts';
import type { PortListener } from './listener.ts';

/** Listeners by port. A converter has one for each mapped port, and every stray segment looks one up. */
export class ListenerTable {
  private readonly byPort = new Map<number | undefined, readonly PortListener[]>();

  add(listener: PortListener): void {
    const { port } = listener.options;
    this.byPort.set(port, [...(this.byPort.get(port) ?? []), listener]);
  }

  delete(listener: PortListener): void {
    const { port } = listener.options;
    const others = this.byPort.get(port)?.filter((other) => other !== listener);
    if (others?.length) this.byPort.set(port, others);
    else this.byPort.delete(port);
  }

  clear(): void {
    this.byPort.clear();
  }

  /** The one that names the tuple's local end most closely. */
  find(tuple: Tuple): PortListener | undefined {
    return this.bestOn(tuple.local.port, tuple) ?? this.bestOn(undefined, tuple);
  }

  private bestOn(port: number | undefined, tuple: Tuple): PortListener | undefined {
    let best: PortListener | undefined;
    let bestFit = -1;
    for (const listener of this.byPort.get(port) ?? []) {
      const fit = listener.fit(tuple);
      if (fit > bestFit) [best, bestFit] = [listener, fit];
    }
    return best;
  }
}
