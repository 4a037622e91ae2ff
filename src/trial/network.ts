// The network as the trial's agent sees it: emulated links, with the system's own resolver and sockets beside them.
import { createSocket } from 'node:dgram';
import { getServers } from 'node:dns';
import { once } from 'node:events';
import type { AgentNetwork } from '../agent/api.ts';
import type { NameService } from '../host/dns/name-service.ts';
import { systemNames } from '../host/dns/system-names.ts';
import type { Host } from '../host/host.ts';
import { connectSocket } from '../host/portable/connect.ts';
import { routeIn } from '../host/portable/routes.ts';
import { ANY_ADDRESS, canonicalAddress, type Endpoint } from '../packet/address.ts';
import type { AgentTun } from '../transport/tun.ts';
import { openSocket } from '../transport/udp/open-socket.ts';
import type { TrialLink } from './links.ts';
import { TRIAL_CONVERTER } from './settings.ts';

/** `locate` turns a destination into where it really is, for the built-in test server. */
export function trialNetwork(links: readonly TrialLink[], locate: (destination: Endpoint) => Endpoint): AgentNetwork {
  // Whichever emulated link is asked, the question goes to the system's own servers.
  const dnsServers = getServers().flatMap((server) => canonicalAddress(server) ?? []);
  const interfaces = links.map(({ device }) => ({ ...device, dnsServers }));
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
    async connectTcp(remote, options) {
      // These sockets cross no emulated link, so they must fail by hand where a laptop's would.
      const route = host.routeTo(remote.address);
      const name = options?.interfaceName ?? (route.kind === 'device' ? route.device : undefined);
      const isCut = links.some((link) => link.name === name && link.emulation.cut);
      if (isCut || remote.address === TRIAL_CONVERTER.address) {
        throw Object.assign(new Error('The emulated link does not lead there.'), { code: 'ENETUNREACH' });
      }
      return connectSocket(locate(remote), options?.signal);
    },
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
  // This host knows nothing of the real one's VPNs, so only the system can say what a name means.
  const system = systemNames(host);
  const names: NameService = { ...system, configuration: () => ({ ...system.configuration(), otherSources: 'any' }) };
  const openDatagramSocket: AgentNetwork['openDatagramSocket'] = (_interfaceName, family) =>
    openSocket({ local: { address: ANY_ADDRESS[family], port: 0 }, relay: true });
  return { host, names, openTun: async () => tun, openDatagramSocket, converterIsLocal: true };
}
