// The host of a system where Plait uses only ordinary sockets. macOS and Windows supply how to read and watch.
import { createSocket, type Socket as DatagramSocket } from 'node:dgram';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { type Endpoint, type Family, familyOf } from '../../packet/address.ts';
import { ExpiringCache } from '../expiring-cache.ts';
import type { Host, HostNetwork, HostOptions, HostRoute, Privilege, SystemProxy, TcpOptions } from '../host.ts';
import { messageOf } from '../text.ts';
import { connectSocket } from './connect.ts';
import { type RoutedNetwork, routeIn } from './routes.ts';

/** One change comes as a run of events. */
const SETTLE_MS = 50;
/** Name servers and costs arrive after the addresses, with no event of their own. */
const SECOND_LOOK_MS = 2000;

export interface System {
  read(): Promise<RoutedNetwork>;
  /** Calls `onEvent` when anything may have changed. The result stops that. */
  watch(onEvent: () => void): () => void;
  /** For a system where the source address alone may not choose the interface. */
  bindToInterface?(socket: DatagramSocket, family: Family, index: number): void;
  readonly proxy: SystemProxy;
}

export async function createPortableHost(system: System, options: HostOptions): Promise<Host> {
  const host = new PortableHost(system, options);
  try {
    await host.refresh();
    return host;
  } catch (error) {
    host.close();
    throw error;
  }
}

class PortableHost implements Host {
  readonly systemProxy: SystemProxy;
  private snapshot: RoutedNetwork = { interfaces: [], routes: [] };
  private readonly routes = new ExpiringCache<HostRoute>(Infinity);
  private readonly listeners = new Set<(network: HostNetwork) => void>();
  private readonly stopWatching: () => void;
  /** Reads follow one another, so that an older one never wins. */
  private reading: Promise<unknown> = Promise.resolve();
  private settle: NodeJS.Timeout | undefined;
  private secondLook: NodeJS.Timeout | undefined;

  constructor(
    private readonly system: System,
    private readonly options: HostOptions,
  ) {
    this.systemProxy = system.proxy;
    this.stopWatching = system.watch(() => this.onEvent());
  }

  network(): HostNetwork {
    return this.snapshot;
  }

  routeTo(address: string): HostRoute {
    return this.routes.get(address, () => routeIn(this.snapshot, address));
  }

  onChange(listener: (network: HostNetwork) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  refresh(): Promise<HostNetwork> {
    const result = this.reading.then(async () => {
      const network = await this.system.read();
      if (isDeepStrictEqual(network, this.snapshot)) return this.snapshot;
      this.snapshot = network;
      this.routes.clear();
      for (const listener of this.listeners) listener(network);
      return network;
    });
    this.reading = result.catch(() => {});
    return result;
  }

  async connectTcp(remote: Endpoint, { interfaceName, signal }: TcpOptions = {}): Promise<Socket> {
    return connectSocket(
      remote,
      signal,
      interfaceName && this.sourceOn(interfaceName, familyOf(remote.address)).address,
    );
  }

  async openUdp(interfaceName: string, family: Family): Promise<DatagramSocket> {
    const { address, index } = this.sourceOn(interfaceName, family);
    const socket = createSocket(`udp${family}`);
    try {
      await once(socket.bind(0, address), 'listening');
      this.system.bindToInterface?.(socket, family, index);
      return socket;
    } catch (error) {
      socket.close();
      throw error;
    }
  }

  privilege(): Promise<Privilege> {
    return Promise.resolve('none');
  }

  close(): void {
    this.stopWatching();
    clearTimeout(this.settle);
    clearTimeout(this.secondLook);
    this.listeners.clear();
  }

  private sourceOn(name: string, family: Family): { address: string; index: number } {
    const device = this.snapshot.interfaces.find((each) => each.name === name);
    const source = device?.addresses.find(({ address }) => familyOf(address) === family);
    if (device && source) return { address: source.address, index: device.index };
    throw Object.assign(new Error(`${name} has no IPv${family} address.`), { code: 'ENETUNREACH' });
  }

  private onEvent(): void {
    const read = (): Promise<unknown> =>
      this.refresh().catch((error) => this.options.warn?.(`Cannot read the network's state: ${messageOf(error)}`));
    this.settle ??= setTimeout(() => {
      // Events that come during a slow read wait for it, and then count as one.
      void this.reading.then(() => {
        this.settle = undefined;
        return read();
      });
    }, SETTLE_MS).unref();
    clearTimeout(this.secondLook);
    this.secondLook = setTimeout(read, SECOND_LOOK_MS).unref();
  }
}
