// What the settings allow outside a converter and its encrypted tunnels.
import { EXTENSION_NAMES } from '../mptcp/extensions/terms.ts';
import type { Context } from './context.ts';

type WithSettings = Pick<Context, 'settings'>;

export function requiresEncryption(context: WithSettings): boolean {
  return context.settings().encryption === 'required';
}

/** Whether connections need something that only a converter offers, which rules out bypass. */
export function requiresConverter(context: WithSettings): boolean {
  const { extensions } = context.settings();
  return requiresEncryption(context) || EXTENSION_NAMES.some((name) => extensions[name] === 'required');
}

/** Whether a connection that no converter takes may go straight to its server. */
export function mayGoDirect(context: WithSettings): boolean {
  return context.settings().withoutConverter === 'direct' && !requiresConverter(context);
}

/** The same for datagrams, which MPTCP's extensions do not concern. */
export function datagramsMayGoDirect(context: WithSettings): boolean {
  return context.settings().withoutConverter === 'direct' && !requiresEncryption(context);
}
