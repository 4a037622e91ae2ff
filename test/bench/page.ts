// The web page that both the simulator and the lab load.
import { Random } from '../simulation/network/index.ts';

/** Two exchanges on each new connection stand for its TLS handshake. */
export const TLS_FLIGHTS = [300, 4000];

/** A document from one host, then three objects from each of 24 at once: 2 MB, in sizes that are log-normal. */
export function pageObjects(): number[][][] {
  const random = new Random(8);
  const normal = (): number => Math.sqrt(-2 * Math.log(1 - random.next())) * Math.cos(2 * Math.PI * random.next());
  const object = (): number => Math.ceil(Math.exp(9.7 + 1.2 * normal()));
  return [[[40_000]], Array.from({ length: 24 }, () => [object(), object(), object()])];
}
