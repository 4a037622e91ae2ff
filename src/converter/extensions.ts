// Starts the extensions that a client asks for, and turns away one that lacks a required extension.
import { answerExtensions, type ExtensionPolicy, EXTENSIONS_TYPE } from '../convert/extensions.ts';
import { ErrorCode } from '../convert/message.ts';
import type { Negotiator } from './negotiator.ts';

export interface ExtensionSettings {
  readonly extensions: ExtensionPolicy;
  /** Starts every token, so that a balancer can steer joins to this node. */
  readonly node?: number;
  /** The longest that a connection is kept for a sleeping laptop. */
  readonly sleepSeconds?: number;
}

export function extensionsNegotiator(
  settings: () => ExtensionSettings,
  secretOf: (device: string) => Uint8Array | undefined,
): Negotiator {
  return ({ stream, message, client }) => {
    if (!message.connect) return undefined;
    const { extensions, node, sleepSeconds } = settings();
    const secret = client.device === undefined ? undefined : secretOf(client.device);
    const { reply, lacking } = answerExtensions(extensions, stream, message.extensions, {
      secret,
      node,
      inactivitySeconds: sleepSeconds,
    });
    if (lacking.length > 0) return { error: { code: ErrorCode.notAuthorized, value: Uint8Array.of(0) } };
    return { reply: reply && [EXTENSIONS_TYPE, reply] };
  };
}
