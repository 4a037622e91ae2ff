// The agent's bench with the real UDP transport, the converter's NAT, and servers that echo datagrams.
import { DEFAULT_UDP } from '../../../src/config/converter-udp.ts';
import type { SettingsInput } from '../../../src/config/settings.ts';
import { OPEN_ACCESS } from '../../../src/converter/access.ts';
import { ANY_DESTINATION } from '../../../src/converter/destinations.ts';
import { type DatagramPolicy, DatagramRelay } from '../../../src/converter/nat/datagram-relay.ts';
import { type Endpoint, familyOf, formatEndpoint } from '../../../src/packet/address.ts';
import type { UdpDatagram } from '../../../src/packet/udp.ts';
import { UdpClient } from '../../../src/transport/udp/client.ts';
import { createCounters } from '../../../src/transport/udp/intake.ts';
import { UdpListener } from '../../../src/transport/udp/server.ts';
import { trainOf } from '../../../src/transport/udp/socket.ts';
import { type Access, Bench, CONVERTER, SERVER, SERVER6 } from '../agent/bench.ts';
import { type Network, simulate } from '../network/index.ts';
import { SimulatedUdp } from '../network/udp.ts';
import { environmentOf, sinkOf } from '../tunnels.ts';
import { Application } from '../../support/udp-application.ts';

export const ECHO = { address: SERVER, port: 3478 };
export const OTHER_ECHO = { address: SERVER, port: 3479 };
export const ECHO6 = { address: SERVER6, port: 3478 };

export interface CallOptions {
  readonly settings?: SettingsInput;
  readonly policy?: Partial<DatagramPolicy>;
  /** Runs before the agent starts. */
  readonly prepare?: (bench: CallBench) => void;
}

export class CallBench extends Bench {
  readonly udp: SimulatedUdp;
  policy: DatagramPolicy;
  datagrams!: DatagramRelay;
  /** What the session log would say. */
  readonly mappingEvents: string[] = [];
  /** Sees what reaches the echo servers. */
  onEchoed: ((payload: Buffer, from: Endpoint) => void) | undefined;
  private listeners: UdpListener[] = [];
  private readonly applications = new Map<string, Application>();

  constructor(network: Network, { settings, policy }: CallOptions) {
    const udp = new SimulatedUdp();
    const environment = environmentOf(network);
    super(network, {
      settings,
      negotiators: [(request) => this.datagrams.negotiate(request)],
      intercept: (destination) => this.datagrams.intercept(destination),
      network: {
        openUdpPath: async (options) => {
          const socket = udp.open(this.accessNamed(options.device.name).link, options.address);
          return new UdpClient(socket, { ...options, stack: sinkOf(this.laptop.stack) }, environment);
        },
        openDatagramSocket: async (name, family) => {
          const { link } = this.accessNamed(name);
          return udp.open(link, link.address(family));
        },
      },
    });
    this.udp = udp;
    this.policy = { access: OPEN_ACCESS, destinations: ANY_DESTINATION, udp: DEFAULT_UDP, hairpin: true, ...policy };
    this.startConverter();
    for (const endpoint of [ECHO, OTHER_ECHO, ECHO6]) this.echo(endpoint);
    Object.assign(this.capture, {
      sendDatagram: ({ source, destination, payload }: UdpDatagram) =>
        this.applications.get(formatEndpoint(destination))!.receive(source, payload),
      refuseDatagram: (source: Endpoint, _: Endpoint, failure: string) =>
        this.applications.get(formatEndpoint(source))!.failures.push(failure),
    });
  }

  /** An application's socket, under capture. */
  socket(family: 4 | 6 = 4): Application {
    const source = { address: this.wifi.link.address(family), port: 40_000 + this.applications.size };
    const application = new Application(this.network, source.port, (destination, payload) =>
      this.capture.onDatagram!({ source, destination, payload }),
    );
    this.applications.set(formatEndpoint(source), application);
    return application;
  }

  udpCarried({ link }: Access): number {
    return this.udp.carried.get(link) ?? 0;
  }

  configure(policy: Partial<DatagramPolicy>): void {
    this.policy = { ...this.policy, ...policy };
    this.datagrams.sweep();
  }

  /** Its UDP side forgets everything, without a word to the agent. */
  restartConverter(): void {
    for (const listener of this.listeners) listener.close();
    this.udp.blocked.add(this.converterLink);
    this.datagrams.close();
    this.udp.blocked.delete(this.converterLink);
    this.startConverter();
  }

  private startConverter(): void {
    const { converterLink: link, udp, network } = this;
    const { stack } = link.host;
    const environment = environmentOf(network);
    const frames = (this.datagrams = new DatagramRelay({
      clock: stack,
      quotas: this.relay.quotas,
      policy: () => this.policy,
      randomBytes: (count) => environment.randomBytes(count),
      open: (_, peer, done) => stack.schedule(0, () => done(udp.open(link, link.address(familyOf(peer.address))))),
      onCall: (address) => stack.noteCall(address),
      publicAddresses: (local) => [local],
      onMapping: (event) => this.mappingEvents.push(event),
    }));
    this.listeners = link.addresses.map((address) => {
      const socket = udp.open(link, address, CONVERTER.port);
      return new UdpListener(socket, { stack: sinkOf(stack), frames }, createCounters(), environment);
    });
  }

  private echo({ address, port }: Endpoint): void {
    const socket = this.udp.open(this.serverLink, address, port);
    socket.receiver = {
      handleDatagram: ({ bytes, start, end, from }) => {
        this.onEchoed?.(bytes.subarray(start, end), from);
        socket.send(trainOf(bytes.subarray(start, end)), from);
      },
      handleBatchEnd() {},
    };
  }
}

export async function startCallBench(network: Network, options: CallOptions): Promise<CallBench> {
  const bench = new CallBench(network, options);
  options.prepare?.(bench);
  await bench.settle(bench.engine.start());
  await bench.settle(bench.engine.applySettings());
  await bench.run(1000);
  return bench;
}

export function withCalls(options: CallOptions, scenario: (bench: CallBench) => Promise<void>): Promise<void> {
  return simulate(1, async (network) => scenario(await startCallBench(network, options)));
}
