// The converter's TUN transport: one device, for clients and servers alike.
import { converterTables } from '../host/linux/converter-rules.ts';
import { Firewall } from '../host/linux/firewall.ts';
import { readKernelNetwork, routeTo } from '../host/linux/kernel-network.ts';
import { type KernelNetwork, MAIN_TABLE } from '../host/linux/kernel-records.ts';
import { mayAdministerNetwork } from '../host/linux/libc.ts';
import { watchNetwork } from '../host/linux/netlink.ts';
import { isRecent } from '../host/linux/nftables-features.ts';
import { OwnedTables } from '../host/linux/nftables.ts';
import { claimPorts } from '../host/linux/ports.ts';
import { probeSizeFor } from '../host/linux/probe-rules.ts';
import { canonicalNetwork } from '../host/linux/rules.ts';
import { acceptLocalSources, addAddress, createTun, type TunDevice } from '../host/linux/tun-device.ts';
import { messageOf } from '../host/text.ts';
import { type Endpoint, formatEndpoint } from '../packet/address.ts';
import type { Path, LocalPorts } from '../tcp/link.ts';
import { SteeredLink } from './steered-link.ts';
import type { ConverterTun, ConverterTunOptions } from './tun.ts';

/** The reverse-path filter refuses everything from a device with no address. This is RFC 7600's dummy. */
const PLACEHOLDER_ADDRESS = '192.0.0.8';
/** Jumbo frames seldom reach past the first router. */
const INTERNET_MTU = 1500;
const MAX_CACHED = 4096;

function remember<T>(cache: Map<string, T>, key: string, make: () => T): T {
  if (!cache.has(key)) {
    if (cache.size >= MAX_CACHED) cache.clear();
    cache.set(key, make());
  }
  return cache.get(key)!;
}

function smallestMtu({ devices, routes }: KernelNetwork): number {
  const exits = routes.filter(({ table, prefixLength }) => table === MAIN_TABLE && prefixLength === 0);
  const used = devices.filter(({ index }) => exits.some(({ device }) => device === index));
  return Math.min(INTERNET_MTU, ...used.map(({ mtu }) => mtu));
}

class Transport implements ConverterTun {
  readonly link: SteeredLink;
  private readonly probeSize: number | undefined;
  private readonly firewall: Firewall;
  private readonly listening = new Set<Endpoint>();
  private readonly paths = new Map<string, Path>();
  private readonly sourceByRemote = new Map<string, string | undefined>();
  private sources: readonly string[] = [];
  private addresses: readonly string[] = [];
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly tables: OwnedTables,
    private readonly ports: LocalPorts,
    private readonly tun: TunDevice,
    private readonly options: ConverterTunOptions,
  ) {
    const onBroken = (error: Error): void => options.warn?.(error.message);
    this.probeSize = isRecent(tables) ? probeSizeFor(ports) : undefined;
    this.firewall = new Firewall(this.probeSize);
    this.link = new SteeredLink(ports, this.firewall, tun.name, INTERNET_MTU, tun.fd, options.stack, onBroken);
    this.unwatch = watchNetwork(() => this.follow());
  }

  listen({ address, port }: Endpoint): () => void {
    const endpoint = { address: canonicalNetwork(address), port };
    if (address.includes('/') || !Number.isInteger(port) || port < 1 || port > 65535) {
      throw new Error(`Cannot listen on ${formatEndpoint(endpoint)}: it is not an address and a port.`);
    }
    this.listening.add(endpoint);
    try {
      this.steer();
    } catch (error) {
      this.listening.delete(endpoint);
      throw error;
    }
    return () => {
      if (this.listening.delete(endpoint)) this.follow();
    };
  }

  setSources(networks: readonly string[]): void {
    this.sources = networks.map(canonicalNetwork);
    this.steer();
  }

  path(address: string): Path {
    return remember(this.paths, address, () => ({ link: this.link, address, ports: this.ports }));
  }

  sourceFor(remote: string): string | undefined {
    return remember(this.sourceByRemote, remote, () => routeTo(remote)?.source);
  }

  permits(remote: Endpoint): boolean {
    return this.firewall.permitsTcp(remote);
  }

  localAddresses(): readonly string[] {
    return this.addresses;
  }

  close(): void {
    this.unwatch?.();
    this.unwatch = undefined;
    this.listening.clear();
    this.tables.close();
    this.link.close();
  }

  steer(): void {
    const network = readKernelNetwork();
    const { tun, sources, ports, probeSize } = this;
    this.addresses = network.addresses.map(({ address }) => address);
    this.sourceByRemote.clear();
    this.link.mtu = smallestMtu(network);
    this.tables.apply(converterTables({ network, tun, sources, ports, probeSize, listening: [...this.listening] }));
  }

  private follow(): void {
    try {
      this.steer();
    } catch (error) {
      this.options.warn?.(messageOf(error));
    }
  }
}

export function openConverterTun(options: ConverterTunOptions): ConverterTun {
  if (!mayAdministerNetwork()) {
    throw new Error('The converter needs to make a TUN device. Run it as root, or with CAP_NET_ADMIN.');
  }
  const tables = new OwnedTables();
  let transport: Transport | undefined;
  try {
    const ports = options.ports ?? claimPorts(tables, 'converter');
    const tun = createTun();
    transport = new Transport(tables, ports, tun, options);
    addAddress(tun, PLACEHOLDER_ADDRESS);
    acceptLocalSources(tun);
    transport.steer();
    return transport;
  } catch (error) {
    (transport ?? tables).close();
    throw error;
  }
}
