// The trial: all that lies beyond the agent's stack, in this process. It needs no privilege and no network.
import { randomBytes } from 'node:crypto';
import type { AgentNetwork } from '../agent/api.ts';
import { DEFAULT_UDP } from '../config/converter-udp.ts';
import type { Emulation, Status } from '../control/status.ts';
import { OPEN_ACCESS } from '../converter/access.ts';
import { ANY_DESTINATION } from '../converter/destinations.ts';
import { DatagramRelay } from '../converter/nat/datagram-relay.ts';
import { socketOpener } from '../converter/nat/host.ts';
import { Relay } from '../converter/relay.ts';
import { socketDialer } from '../converter/socket-dialer.ts';
import { sameEndpoint, type Endpoint } from '../packet/address.ts';
import type { Stack } from '../stack/api.ts';
import { startStack } from '../transport/driver.ts';
import { createLinks, linkNamed } from './links.ts';
import { trialNetwork } from './network.ts';
import { TEST_SERVER, TEST_URL, TRIAL_CONVERTER } from './settings.ts';
import { startTestServer } from './test-server.ts';
import { TrialTunnels } from './tunnels.ts';

export interface Trial {
  readonly network: AgentNetwork;
  emulate(link: string, change: Partial<Emulation>): void;
  /** Cuts a link some time into a task, and mends it afterwards. */
  cutDuring<T>(link: string, afterMs: number, task: () => Promise<T>): Promise<T>;
  /** Adds to the agent's status what only the trial knows. */
  annotate(status: Status): Status;
  close(): void;
}

export async function startTrial(agentStack: Stack): Promise<Trial> {
  const testServer = await startTestServer();
  const locate = (destination: Endpoint): Endpoint =>
    sameEndpoint(destination, TEST_SERVER) ? testServer.endpoint : destination;

  const stack = startStack();
  // Only the emulated links reach it, so it is open to nobody but the agent.
  const relay: Relay = new Relay({
    stack,
    access: OPEN_ACCESS,
    destinations: ANY_DESTINATION,
    negotiators: [(request) => datagrams.negotiate(request)],
    intercept: (destination) => datagrams.intercept(destination),
    dial: (request, handlers) => socketDialer({ ...request, destination: locate(request.destination) }, handlers),
  });
  relay.listen(TRIAL_CONVERTER);
  const policy = { access: OPEN_ACCESS, destinations: ANY_DESTINATION, udp: DEFAULT_UDP, hairpin: false };
  const datagrams = new DatagramRelay({
    clock: stack,
    quotas: relay.quotas,
    policy: () => policy,
    randomBytes,
    onCall: (address) => stack.noteCall(address),
    open: socketOpener(),
    publicAddresses: (local) => [local],
  });

  const links = createLinks(agentStack, stack);
  const tunnels = new TrialTunnels(links, stack, datagrams);
  return {
    network: { ...trialNetwork(links, locate), openUdpPath: async (options) => tunnels.openPath(options) },
    emulate: (name, change) => linkNamed(links, name).change(change),
    async cutDuring(name, afterMs, task) {
      const link = linkNamed(links, name);
      const { cut } = link.emulation;
      const cancel = stack.schedule(afterMs, () => link.change({ cut: true }));
      try {
        return await task();
      } finally {
        cancel();
        link.change({ cut });
      }
    },
    annotate: (status) => ({
      ...status,
      trial: true,
      // Without its converter the trial has no way out.
      state: status.state === 'direct' ? 'offline' : status.state,
      testUrl: TEST_URL,
      helper: { state: 'unsupported' },
      links: status.links.map((link) => ({
        ...link,
        emulation: links.find(({ name }) => name === link.name)?.emulation,
      })),
    }),
    close(): void {
      datagrams.close();
      tunnels.close();
      relay.close();
      stack.close();
      for (const link of links) link.change({ cut: true });
      testServer.close();
    },
  };
}
