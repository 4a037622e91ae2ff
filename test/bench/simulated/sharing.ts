// A two-subflow connection against single-path flows, at one bottleneck or at two.
import type { CongestionAlgorithm, CongestionController } from '../../../src/congestion/controller.ts';
import { CoupledWindow } from '../../../src/congestion/coupled-window.ts';
import type { Pipe } from '../../../src/transport/emulated-pipe.ts';
import { type Network, simulate } from '../../simulation/network/index.ts';
import { mean } from '../statistics.ts';
import { goodputs, startFlow } from './flows.ts';

export interface Contest {
  readonly shared: boolean;
  readonly multipath: CongestionAlgorithm;
  readonly single: CongestionAlgorithm;
  readonly seconds: number;
  /** The defaults are those of Ferlin et al.: 20 Mbit/s, 20 ms, and a queue of one bandwidth-delay product. */
  readonly rate?: number;
  readonly rtt?: number;
  readonly queueMs?: number;
  /** Single-path flows at each bottleneck. Default 1. */
  readonly rivals?: number;
  readonly crossTraffic?: boolean;
}

export interface ContestResult {
  readonly multipath: number;
  /** The mean of the single-path flows. */
  readonly single: number;
  /** How much of the time the subflows were coupled; known for LIA, OLIA and BALIA. */
  readonly coupled: number;
}

const SETTLING_MS = 10_000;
const LOOK_EVERY_MS = 350;

export function contest(seed: number, options: Contest): ContestResult {
  const { shared, seconds, rate = 20, rtt = 20, queueMs = rtt, rivals = 1 } = options;
  return simulate(seed, (network) => {
    const server = network.addHost('server').addLink('eth', { addresses: ['198.51.100.2'] });
    const bottlenecks = Array.from({ length: shared ? 1 : 2 }, () => network.addBottleneck({ rate, queueMs }));
    let links = 0;
    // The jitter keeps flows from locking into a phase in which one of them takes all of a drop-tail queue's losses.
    const access = (bottleneck: number) => ({
      addresses: [`198.18.0.${++links}`],
      via: bottlenecks[bottleneck % bottlenecks.length],
      delayMs: rtt / 2,
      up: { jitterMs: 1 },
    });
    const controllers: CongestionController[] = [];
    const laptop = network.addHost('laptop');
    const paths = [laptop.addLink('a', access(0)), laptop.addLink('b', access(1))];
    const flows = [startFlow(network, paths, server, { congestion: recorded(options.multipath, controllers) })];
    for (let rival = 0; rival < rivals * bottlenecks.length; rival++) {
      network.run(network.random.between(0, 300));
      const link = network.addHost('rival').addLink('eth', access(rival));
      flows.push(startFlow(network, [link], server, { congestion: options.single }));
    }
    if (options.crossTraffic) for (const { down } of bottlenecks) addCrossTraffic(network, down);
    network.run(SETTLING_MS);

    const looks: number[] = [];
    const look = (): void => {
      looks.push(Number(controllers.some((each) => each instanceof CoupledWindow && each.peers.length > 1)));
      network.schedule(LOOK_EVERY_MS, look);
    };
    look();
    const [multipath, ...singles] = goodputs(network, flows, seconds * 1000);
    return { multipath: multipath!, single: mean(singles), coupled: mean(looks) };
  });
}

/** Collects the controllers of the end that sends the bulk, which is the second to ask for a group. */
function recorded(algorithm: CongestionAlgorithm, controllers: CongestionController[]): CongestionAlgorithm {
  let groups = 0;
  return (random) => {
    const group = algorithm(random);
    if (groups++ === 0) return group;
    return {
      share: group.share?.bind(group),
      add(start) {
        controllers.push(group.add(start));
        return controllers.at(-1)!;
      },
    };
  };
}

/** Eight sources that ignore congestion: 50 to 150 packets a second, on for Pareto times and off for exponential ones. */
function addCrossTraffic(network: Network, pipe: Pipe): void {
  const random = network.random.fork();
  const exponential = (average: number): number => -average * Math.log(1 - random.next());
  const pareto = (average: number): number => average / 3 / (1 - random.next()) ** (1 / 1.5);
  const filler = Buffer.alloc(1500);
  for (let source = 0; source < 8; source++) {
    const gapMs = 1000 / random.between(50, 150);
    const periodMs = random.between(1000, 5000);
    let onUntil = 0;
    const send = (): void => {
      pipe.send(filler.subarray(0, random.integer(500, 1500)), () => {});
      let wait = exponential(gapMs);
      if (network.now() > onUntil) {
        wait = exponential(periodMs);
        onUntil = network.now() + wait + pareto(periodMs);
      }
      network.schedule(wait, send);
    };
    send();
  }
}
