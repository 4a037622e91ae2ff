import { auto } from './auto/auto.ts';
import { Balia } from './balia.ts';
import { bbr } from './bbr.ts';
import type { CongestionAlgorithm } from './controller.ts';
import { coupledAlgorithm } from './coupled-window.ts';
import { cubic } from './cubic.ts';
import { Lia } from './lia.ts';
import { newReno } from './newreno.ts';
import { Olia } from './olia.ts';

export const ALGORITHM_NAMES = ['auto', 'bbr', 'cubic', 'newreno', 'lia', 'olia', 'balia'] as const;
export type AlgorithmName = (typeof ALGORITHM_NAMES)[number];

export const ALGORITHMS: Readonly<Record<AlgorithmName, CongestionAlgorithm>> = {
  auto,
  bbr,
  cubic,
  newreno: newReno,
  lia: coupledAlgorithm(Lia),
  olia: coupledAlgorithm(Olia),
  balia: coupledAlgorithm(Balia),
};

export const DEFAULT_ALGORITHM: CongestionAlgorithm = ALGORITHMS.auto;
