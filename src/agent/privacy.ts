// What the settings allow outside a converter's encrypted tunnels.
import type { Context } from './context.ts';

type WithSettings = Pick<Context, 'settings'>;

export function requiresEncryption(context: WithSettings): boolean {
  return context.settings().encryption === 'required';
}

/** Whether a flow that no converter takes may go straight to its server. */
export function mayGoDirect(context: WithSettings): boolean {
  return context.settings().withoutConverter === 'direct' && !requiresEncryption(context);
}
