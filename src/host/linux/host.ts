import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { ExpiringCache } from '../expiring-cache.ts';
import type { Host, HostInterface, HostNetwork, HostOptions, HostRoute, Privilege, SystemProxy } from '../host.ts';
import { messageOf } from '../text.ts';
import { describeInterfaces, type Managed } from './classify.ts';
import { Firewall } from './firewall.ts';
import { helperWillServe } from './helper-client.ts';
import { watchHelper } from './helper-watch.ts';
import { filtersStrictly, readKernelNetwork, routeTo } from './kernel-network.ts';
import { mayAdministerNetwork } from './libc.ts';
import { watchNetwork } from './netlink.ts';
import { lookUpRoute } from './route-lookup.ts';
import { connectTcp, openUdp } from './sockets.ts';
import { readHardware, readManaged, readSystemDnsServers, watchServices } from './system-facts.ts';
import { createSystemProxy } from './system-proxy.ts';
import { findFullTunnel } from './vpn.ts';

/** IPsec policies change with no event that an ordinary user may hear. */
const ROUTE_LIFETIME_MS = 1000;
/** NetworkManager's answer is waited for this long. A later one is told as a change. */
const SERVICES_WAIT_MS = 3000;

function readNetwork(managed: ReadonlyMap<string, Managed>): HostNetwork {
  const network = readKernelNetwork();
  return {
    interfaces: describeInterfaces({
      network,
      managed,
      hardware: readHardware,
      systemDnsServers: readSystemDnsServers(),
    }),
    fullTunnelVpn: findFullTunnel(network, routeTo),
  };
}

/** On every event it reads everything again, and tells its listeners if anything differs. */
class LinuxHost implements Host {
  readonly connectTcp = connectTcp;
  readonly openUdp = openUdp;
  readonly watchPrivilege = watchHelper;
  readonly filtersStrictly = filtersStrictly;
  readonly firewall = new Firewall();
  readonly systemProxy: SystemProxy;
  private readonly listeners = new Set<(network: HostNetwork) => void>();
  private readonly watchers: (() => void)[];
  private readonly routes = new ExpiringCache<HostRoute>(ROUTE_LIFETIME_MS);
  private managed: ReadonlyMap<string, Managed> = new Map();
  private current: HostNetwork;
  /** The kernel has told of a change that `current` does not show yet. */
  private behind = false;
  private querying: Promise<void> | undefined;
  private stale = false;

  constructor(private readonly options: HostOptions) {
    this.systemProxy = createSystemProxy(options.stateDirectory);
    const onEvent = (): void => {
      this.behind = true;
      this.routes.clear();
    };
    this.watchers = [
      watchNetwork((rerouted) => void this.refresh(rerouted), onEvent),
      watchServices(() => void this.refresh()),
    ];
    this.current = readNetwork(this.managed);
  }

  network(): HostNetwork {
    return this.current;
  }

  routeTo(address: string, port = 0): HostRoute {
    try {
      return this.routes.get(`${address} ${port}`, () =>
        lookUpRoute({ address, port }, (index) => this.interfaceAt(index)),
      );
    } catch (error) {
      this.options.warn?.(messageOf(error));
      return { kind: 'none' };
    }
  }

  onChange(listener: (network: HostNetwork) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** The kernel's part is told at once: a lost carrier cannot wait for NetworkManager to be asked. */
  async refresh(rerouted = false): Promise<HostNetwork> {
    this.publish(rerouted);
    this.stale = true;
    this.querying ??= this.queryServices();
    await Promise.race([this.querying, sleep(SERVICES_WAIT_MS, undefined, { ref: false })]);
    return this.current;
  }

  async privilege(): Promise<Privilege> {
    if (mayAdministerNetwork()) return 'root';
    return (await helperWillServe()) ? 'helper' : 'none';
  }

  close(): void {
    this.listeners.clear();
    for (const stop of this.watchers.splice(0)) stop();
  }

  private interfaceAt(index: number): HostInterface | undefined {
    const within = ({ interfaces }: HostNetwork): HostInterface | undefined =>
      interfaces.find((each) => each.index === index);
    return (this.behind ? undefined : within(this.current)) ?? within(readNetwork(this.managed));
  }

  private async queryServices(): Promise<void> {
    while (this.stale) {
      this.stale = false;
      const managed = await readManaged().catch((error: unknown) => {
        this.options.warn?.(messageOf(error));
        return this.managed;
      });
      if (isDeepStrictEqual(managed, this.managed)) continue;
      this.managed = managed;
      this.publish();
    }
    this.querying = undefined;
  }

  private publish(rerouted = false): void {
    let next: HostNetwork;
    try {
      next = readNetwork(this.managed);
    } catch (error) {
      return this.options.warn?.(messageOf(error));
    }
    this.behind = false;
    this.routes.clear();
    if (!isDeepStrictEqual(next, this.current)) this.current = next;
    else if (!rerouted) return;
    for (const listener of this.listeners) listener(this.current);
  }
}

export async function createLinuxHost(options: HostOptions): Promise<Host> {
  const host = new LinuxHost(options);
  await host.refresh();
  return host;
}
