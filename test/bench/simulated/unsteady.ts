// One flow over a link whose delay or rate never settles, as a radio's.
import type { CongestionAlgorithm } from '../../../src/congestion/controller.ts';
import type { Pipe } from '../../../src/transport/emulated-pipe.ts';
import { laptopTopology, type Network, simulate } from '../../simulation/network/index.ts';
import { goodputs, PAYLOAD, startFlow } from './flows.ts';

const STEP_MS = 2;

export type Unsteadiness = (network: Network, down: Pipe) => void;

/** Each packet is late by up to `jitterMs`, and holds back those behind it. */
export const jitter =
  (jitterMs: number): Unsteadiness =>
  (_, down) =>
    down.reshape({ jitterMs });

/** Up to `addedMs` more delay, which heads for a new value about every `turnMs`. */
export const wanderingDelay =
  (addedMs: number, turnMs: number): Unsteadiness =>
  (network, down) => {
    const random = network.random.fork();
    const least = down.shape.delayMs;
    let [goal, stepsLeft] = [least, 0];
    const step = (): void => {
      if (stepsLeft === 0) {
        goal = least + random.between(0, addedMs);
        stepsLeft = Math.ceil(random.between(turnMs / 2, 1.5 * turnMs) / STEP_MS);
      }
      const { delayMs } = down.shape;
      down.reshape({ delayMs: delayMs + (goal - delayMs) / stepsLeft-- });
      network.schedule(STEP_MS, step);
    };
    step();
  };

/** Half and one and a half times the rate, in turn. */
export const swingingRate =
  (turnMs: number): Unsteadiness =>
  (network, down) => {
    const { rate } = down.shape;
    const swing = (factor: number): void => {
      down.reshape({ rate: rate * factor });
      network.schedule(turnMs, () => swing(2 - factor));
    };
    swing(1.5);
  };

/** The part of the link's rate that the flow gets after its first second, and the mean queue. */
export function overUnsteadyLink(
  seed: number,
  unsteadiness: Unsteadiness,
  congestion: CongestionAlgorithm,
  { rate = 150, seconds = 8 } = {},
): { share: number; queueMs: number } {
  return simulate(seed, (network) => {
    const { wifi, converterLink } = laptopTopology(network, { wifi: { rate, delayMs: 10, queueMs: 300 } });
    unsteadiness(network, wifi.down);
    const flow = startFlow(network, [wifi], converterLink, { congestion });
    network.run(1000);
    const share = goodputs(network, [flow], seconds * 1000)[0]! / (rate * PAYLOAD);
    return { share, queueMs: wifi.down.stats.queuedMs / wifi.down.stats.packets };
  });
}
