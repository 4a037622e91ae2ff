import { createHost } from '../host/current.ts';
import type { Log } from '../host/log.ts';
import type { Stack } from '../stack/api.ts';
import type { AgentNetwork } from './api.ts';
import { systemNames } from '../host/dns/system-names.ts';

export interface SystemNetworkOptions {
  readonly stack: Stack;
  readonly stateDirectory: string;
  readonly log: Log;
}

/** This machine's own links. Each transport is loaded only when it is first wanted. */
export async function openSystemNetwork({ stack, stateDirectory, log }: SystemNetworkOptions): Promise<AgentNetwork> {
  const host = await createHost({ stateDirectory, warn: (message) => log.warn(message) });
  const openTun: AgentNetwork['openTun'] = async (onLost) =>
    (await import('../transport/tun-agent.ts')).openAgentTun({ stack, onLost });
  return {
    host,
    names: systemNames(host),
    openTun: process.platform === 'linux' ? openTun : undefined,
    openUdpPath: async (options) => (await import('../transport/udp/client.ts')).openUdpPath(options),
  };
}
