// Transfers between simulated hosts, for the sweep, the experiments and the tests of speed.
import type { ConnectionOptions } from '../../../src/mptcp/options.ts';
import { type Network, type SimulatedLink, Traffic } from '../../simulation/network/index.ts';
import { megabits } from '../statistics.ts';

/** The payload's part of a full packet. */
export const PAYLOAD = 1420 / 1500;

export type Way = 'down' | 'up';

export interface FlowOptions extends ConnectionOptions {
  readonly way?: Way;
  /** Default: no end. */
  readonly bytes?: number;
  /** The sender does not end its stream after `bytes`. */
  readonly open?: boolean;
  /** Is given the server's end. */
  readonly onAccepted?: (traffic: Traffic) => void;
}

export interface Flow {
  readonly received: number;
  /** The server's end is there once the handshake is done. */
  readonly sender: Traffic | undefined;
  readonly receiver: Traffic | undefined;
}

const nextPort = new WeakMap<Network, number>();

/** Opens a connection over `links`, starting on the first, and sends as fast as it can. */
export function startFlow(
  network: Network,
  links: readonly SimulatedLink[],
  server: SimulatedLink,
  { way = 'down', bytes = Infinity, open = false, onAccepted, ...options }: FlowOptions = {},
): Flow {
  const port = nextPort.get(network) ?? 1000;
  nextPort.set(network, port + 1);
  const send = (traffic: Traffic): void => {
    traffic.send(bytes);
    if (!open) traffic.end();
  };
  let far: Traffic | undefined;
  server.host.stack.listen({
    ...options,
    port,
    onConnection(stream) {
      far = new Traffic(stream);
      if (way === 'down') send(far);
      else far.end();
      onAccepted?.(far);
    },
  });
  const paths = links.map((link) => link.path());
  const remote = { address: server.address(), port };
  const near = new Traffic(links[0]!.host.stack.connect({ ...options, path: paths[0]!, paths: () => paths, remote }));
  if (way === 'up') send(near);
  return {
    get sender() {
      return way === 'down' ? far : near;
    },
    get receiver() {
      return way === 'down' ? near : far;
    },
    get received() {
      return this.receiver?.received ?? 0;
    },
  };
}

/** Runs the network, and returns each flow's goodput in Mbit/s. */
export function goodputs(network: Network, flows: readonly Flow[], durationMs: number): number[] {
  const before = flows.map((flow) => flow.received);
  network.run(durationMs);
  return flows.map((flow, index) => megabits(flow.received - before[index]!, durationMs));
}

/** The time from the SYN to the last byte. The connection is then closed. */
export function transferTime(
  network: Network,
  links: readonly SimulatedLink[],
  server: SimulatedLink,
  options: FlowOptions & { readonly bytes: number },
): number {
  const flow = startFlow(network, links, server, options);
  const time = network.runUntil(() => flow.received === options.bytes);
  flow.receiver!.end();
  return time;
}
