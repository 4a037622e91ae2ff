import { createHost } from '../host/current.ts';
import type { Host } from '../host/host.ts';
import type { Log } from '../host/log.ts';
import { ANY_ADDRESS, type Family } from '../packet/address.ts';
import type { Stack } from '../stack/api.ts';
import { HAS_BATCHING_SOCKET, openSocket } from '../transport/udp/open-socket.ts';
import { PortableSocket } from '../transport/udp/socket-portable.ts';
import type { DatagramSocket } from '../transport/udp/socket.ts';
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
    openDatagramSocket: (interfaceName, family) => openDatagramSocket(host, interfaceName, family),
  };
}

/** On Linux the transport's own socket is quicker than the host's, and hears of refused ports. */
async function openDatagramSocket(host: Host, name: string | undefined, family: Family): Promise<DatagramSocket> {
  if (name !== undefined && !HAS_BATCHING_SOCKET) return new PortableSocket(await host.openUdp(name, family), false);
  const device = name === undefined ? undefined : { name, index: 0 };
  return openSocket({ local: { address: ANY_ADDRESS[family], port: 0 }, device, relay: true });
}
