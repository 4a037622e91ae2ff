// The network as the trial's agent sees it: emulated links, with the system's own resolver and sockets beside them.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import type { AgentNetwork } from '../agent/api.ts';
import { systemNames } from '../agent/dns/system-names.ts';
import type { Host } from '../host/host.ts';
import { connectSocket } from '../host/portable/connect.ts';
import { routeIn } from '../host/portable/routes.ts';
import type { Endpoint } from '../packet/address.ts';
import type { AgentTun } from '../transport/tun.ts';
import type { TrialLink } from './links.ts';

/** `locate` turns a destination into where it really is, for the built-in test server. */
export function trialNetwork(links: readonly TrialLink[], locate: (destination: Endpoint) => Endpoint): AgentNetwork {
  const interfaces = links.map(({ device }) => device);
  const routes = interfaces.flatMap(({ name, metric }) =>
    ['0.0.0.0', '::'].map((destination) => ({
      destination,
      prefixLength: 0,
      device: name,
      gateway: undefined,
      metric,
    })),
  );
  const network = { interfaces, routes };
  const host: Host = {
    network: () => network,
    routeTo: (address) => routeIn(network, address),
    onChange: () => () => {},
    refresh: async () => network,
    connectTcp: (remote, options) => connectSocket(locate(remote), options?.signal),
    async openUdp(_interfaceName, family) {
      const socket = createSocket(`udp${family}`);
      await once(socket.bind(), 'listening');
      return socket;
    },
    systemProxy: {
      set: () => Promise.reject(new Error("The trial leaves the desktop's proxy settings alone.")),
      restore: async () => {},
    },
    // The emulated links stand in for the TUN transport.
    privilege: async () => 'root',
    close: () => {},
  };
  const tun: AgentTun = {
    async update(interfaces) {
      const inUse = links.filter((link) => interfaces.some(({ name }) => name === link.name));
      return new Map(inUse.map((link) => [link.name, link.transport]));
    },
    capture: () => Promise.reject(new Error("The trial captures no application's traffic.")),
    stopCapture: async () => {},
    close: async () => {},
  };
  return { host, names: systemNames(host), openTun: async () => tun };
}
