// The real clock, randomness and cipher, for tunnels outside the simulator.
import { randomBytes } from 'node:crypto';
import { NodeAead } from '../../session/aead.ts';
import type { Environment } from '../../session/environment.ts';
import { KeyPair } from '../../session/x25519.ts';
import { timerDelay } from '../timer-delay.ts';

export const systemEnvironment: Environment = {
  now: () => performance.now(),
  schedule(delayMs, action) {
    const timer = setTimeout(action, timerDelay(delayMs)).unref();
    return () => clearTimeout(timer);
  },
  randomBytes: (count) => randomBytes(count),
  generateKeyPair: () => KeyPair.generate(),
  createAead: (key) => new NodeAead(key),
};

/** The same, with the quicker cipher where this program has it. */
export async function encryptingEnvironment(): Promise<Environment> {
  if (process.platform !== 'linux' || process.versions.electron) return systemEnvironment;
  const { loadOpensslAead } = await import('./openssl-aead.ts');
  const createAead = loadOpensslAead();
  return createAead ? { ...systemEnvironment, createAead } : systemEnvironment;
}
