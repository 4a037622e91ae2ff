// The agent as those who run it see it: `startAgent(options): Promise<Agent>` in agent.ts.
import type { LiveSettings } from '../config/live-settings.ts';
import type { AgentHandlers } from '../control/api.ts';
import type { Status } from '../control/status.ts';
import type { Host } from '../host/host.ts';
import type { Log } from '../host/log.ts';
import type { Family } from '../packet/address.ts';
import type { Stack } from '../stack/api.ts';
import type { AgentTun } from '../transport/tun.ts';
import type { UdpPath, UdpPathOptions } from '../transport/udp/api.ts';
import type { DatagramSocket } from '../transport/udp/socket.ts';
import type { NameService } from '../host/dns/name-service.ts';

/** All that the agent sends goes through this. `openSystemNetwork` in system-network.ts makes the real one. */
export interface AgentNetwork {
  /** The agent closes it. */
  readonly host: Host;
  readonly names: NameService;
  /** Native paths and capture. Tried when `host.privilege()` is not `none`; left out where there can be none. */
  openTun?(onLost: (error: Error) => void): Promise<AgentTun>;
  openUdpPath?(options: UdpPathOptions): Promise<UdpPath>;
  /** For applications' datagrams that go direct. With no interface, the system chooses one. */
  openDatagramSocket(interfaceName: string | undefined, family: Family): Promise<DatagramSocket>;
  /** The converter runs on this machine, and so reaches the private addresses that the laptop does. */
  readonly converterIsLocal?: boolean;
}

export interface AgentOptions {
  /** Its clock and timers are the agent's. The agent closes it. */
  readonly stack: Stack;
  readonly network: AgentNetwork;
  readonly settings: LiveSettings;
  readonly log: Log;
  /** Holds data usage and the enrolment. */
  readonly stateDirectory: string;
  /** Given, the agent does not enrol, and answers requests to with this. */
  readonly enrolmentRefusal?: string;
}

/** Whoever launches the agent adds the rest. */
export type AgentStatus = Omit<Status, 'version' | 'runBy' | 'command' | 'trial'>;

export interface Agent {
  /** The rest of the control API only reads or changes the settings, which the agent follows. */
  readonly handlers: Pick<
    AgentHandlers,
    | 'events'
    | 'pause'
    | 'power'
    | 'refreshHelper'
    | 'doctor'
    | 'speedTest'
    | 'testCall'
    | 'previewInvitation'
    | 'join'
    | 'approve'
    | 'leave'
  > & { status(params: { connections: boolean }): AgentStatus };
  /** Resets its connections, saves its counts, and undoes all that it did to the host. */
  close(): Promise<void>;
}
