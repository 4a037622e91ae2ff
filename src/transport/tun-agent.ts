// The agent's TUN transport: a device for each link, and one more for capture.
import { closeSync } from 'node:fs';
import type { HostInterface } from '../host/host.ts';
import { Firewall } from '../host/linux/firewall.ts';
import { openHelperSteering } from '../host/linux/helper-client.ts';
import { mayAdministerNetwork } from '../host/linux/libc.ts';
import { canonicalNetwork, FAMILIES, INTERFACE_NAME, MAX_ADDRESSES } from '../host/linux/rules.ts';
import { KernelSteering, MAX_LINKS, type Steering } from '../host/linux/steering.ts';
import { TUN_MTU } from '../host/linux/tun-device.ts';
import { serially } from '../host/serially.ts';
import { canonicalAddress, familyOf } from '../packet/address.ts';
import type { Path } from '../tcp/link.ts';
import { CaptureDeviceLink } from './capture-link.ts';
import { FilteredLink } from './steered-link.ts';
import type { DeviceLink } from './tun-link.ts';
import type { AgentTun, AgentTunOptions, CaptureLink, CaptureSettings, TunInterface } from './tun.ts';

const MAX_MTU = 65535;

interface Attached extends TunInterface {
  readonly link: FilteredLink;
  readonly networkId?: string;
}

class Transport implements AgentTun {
  readonly firewall: Firewall;
  private readonly attached = new Map<string, Attached>();
  private captureLink: CaptureDeviceLink | undefined;
  private readonly inOrder = serially();
  private closing: Promise<void> | undefined;
  /** A worker thread that ends leaves the process, and so the rules, alive. */
  private readonly closeAtExit = (): void => void this.close();

  constructor(
    private readonly steering: Steering,
    private readonly options: AgentTunOptions,
  ) {
    this.firewall = new Firewall(steering.probeSize);
    process.once('exit', this.closeAtExit);
  }

  update(interfaces: readonly HostInterface[]): Promise<ReadonlyMap<string, TunInterface>> {
    return this.inTurn(async () => {
      for (const [name, { link }] of this.attached) {
        if (interfaces.some((wanted) => wanted.name === name)) continue;
        this.attached.delete(name);
        link.close();
        await this.steering.detach(name);
      }
      for (const current of interfaces) {
        const before = this.attached.get(current.name) ?? (await this.attach(current));
        if (before) this.attached.set(current.name, this.follow(before, current));
      }
      await this.steering.refresh();
      return new Map(this.attached);
    });
  }

  capture(wanted: CaptureSettings): Promise<CaptureLink> {
    return this.inTurn(async () => {
      const settings = canonicalSettings(wanted);
      if (this.captureLink) await this.steering.changeCapture(settings);
      else {
        const fd = await this.steering.startCapture(settings);
        this.captureLink = new CaptureDeviceLink(...this.deviceAt(fd, 'capture', TUN_MTU));
      }
      return this.captureLink;
    });
  }

  stopCapture(): Promise<void> {
    return this.inTurn(async () => {
      this.captureLink?.close();
      this.captureLink = undefined;
      await this.steering.stopCapture();
    });
  }

  close(): Promise<void> {
    return (this.closing ??= this.removeAll());
  }

  lose(error: Error): void {
    if (this.closing) return;
    const report = (): void => this.options.onLost(error);
    this.close().then(report, report);
  }

  private async removeAll(): Promise<void> {
    process.off('exit', this.closeAtExit);
    this.captureLink?.close();
    for (const { link } of this.attached.values()) link.close();
    await this.steering.close();
  }

  private inTurn<T>(action: () => Promise<T>): Promise<T> {
    return this.inOrder(() => {
      this.requireOpen();
      return action();
    });
  }

  private requireOpen(): void {
    if (this.closing) throw new Error('The TUN transport is closed.');
  }

  private deviceAt(fd: number, name: string, mtu: number): ConstructorParameters<typeof DeviceLink> {
    if (this.closing) closeSync(fd);
    this.requireOpen();
    return [name, mtu, fd, this.options.stack, (error) => this.lose(error)];
  }

  private async attach({ name, mtu }: HostInterface): Promise<Attached | undefined> {
    if (!INTERFACE_NAME.test(name) || this.attached.size >= MAX_LINKS) return undefined;
    const fd = await this.steering.attach(name);
    return fd === undefined
      ? undefined
      : { link: new FilteredLink(this.steering.ports, this.firewall, ...this.deviceAt(fd, name, mtu)), paths: [] };
  }

  /** Keeps a path while its address lasts, even once a newer address is preferred, so that its subflows do too. */
  private follow({ link, paths, networkId }: Attached, current: HostInterface): Attached {
    link.leaveBy(current.index, Math.min(current.mtu, MAX_MTU));
    const addresses = current.carrier ? current.addresses.map(({ address }) => address) : [];
    const kept = networkId === current.networkId ? paths.filter(({ address }) => addresses.includes(address)) : [];
    const next = FAMILIES.flatMap((family): Path | [] => {
      const address = addresses.find((candidate) => familyOf(candidate) === family);
      if (address === undefined) return [];
      return kept.find((path) => familyOf(path.address) === family) ?? { link, address, ports: this.steering.ports };
    });
    return { link, paths: next, networkId: current.networkId };
  }
}

/** Addresses end up in firewall rules, so anything else is left out. */
function canonicalSettings(settings: CaptureSettings): CaptureSettings {
  const { exempt = [], answerDns = [], killSwitch } = settings;
  return {
    ...settings,
    exempt: [...new Set(exempt.flatMap((text) => canonicalAddress(text) ?? []))].slice(0, MAX_ADDRESSES),
    answerDns: answerDns.filter((name) => INTERFACE_NAME.test(name)).slice(0, MAX_ADDRESSES),
    killSwitch: killSwitch && { except: killSwitch.except.slice(0, MAX_ADDRESSES).map(canonicalNetwork) },
  };
}

export async function openAgentTun(options: AgentTunOptions): Promise<AgentTun> {
  const lose = (error: Error): void => transport.lose(error);
  const steering = mayAdministerNetwork() ? new KernelSteering(lose) : await openHelperSteering(lose);
  const transport = new Transport(steering, options);
  return transport;
}
