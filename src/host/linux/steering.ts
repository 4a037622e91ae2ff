// Everything of the agent's that needs privilege. It runs in the helper, or in an agent that has the privilege.
// Callers only name interfaces: addresses and routes are read from the kernel here.
import { closeSync } from 'node:fs';
import type { Family } from '../../packet/address.ts';
import type { LocalPorts } from '../../tcp/link.ts';
import type { UidRange } from './accounts.ts';
import { CAPTURE_ADDRESSES, type CaptureSettings, planCapture } from './capture-rules.ts';
import { abortCapturedSockets, guardCapturedSockets } from './captured-sockets.ts';
import { filtersStrictly, readKernelNetwork } from './kernel-network.ts';
import { isOwnDevice } from './kernel-records.ts';
import { linkTables } from './link-rules.ts';
import { tolerate, watchNetwork } from './netlink.ts';
import { isRecent } from './nftables-features.ts';
import { OwnedTables } from './nftables.ts';
import { hasLeftovers, PolicyRouting, removeLeftovers } from './policy-routing.ts';
import { claimPorts } from './ports.ts';
import { probeSizeFor } from './probe-rules.ts';
import { FAMILIES } from './rules.ts';
import { addAddress, createTun, type DeviceId, NO_IPV6, removeDevice, type TunDevice } from './tun-device.ts';

export const MAX_LINKS = 16;

const CAPTURE_CLAIM = 'inet plait_capture';
/** A device can vanish between reading the network and hooking it. */
const ATTEMPTS = 3;

type Later<T> = T | Promise<T>;

/** Descriptors that it returns are the caller's to close. */
export interface Steering {
  readonly ports: LocalPorts;
  /** The segment size of the firewall's probes that it keeps in. Undefined where the system is too old for that. */
  readonly probeSize: number | undefined;
  /** The TUN device that stands for this interface, or undefined if there is no such interface. */
  attach(name: string): Later<number | undefined>;
  detach(name: string): Later<void>;
  /** Brings the rules up to date now, without waiting for the kernel's word of a change. */
  refresh(): Later<void>;
  startCapture(settings: CaptureSettings): Later<number>;
  changeCapture(settings: CaptureSettings): Later<void>;
  stopCapture(): Later<void>;
  close(): Later<void>;
}

interface Capture {
  readonly tun: DeviceId;
  readonly families: readonly Family[];
  readonly dismissGuard: () => void;
  settings: CaptureSettings;
}

/** Removes the routing rules and sockets of a capture that was killed, unless one is running. */
export function clearAfterCrash(): void {
  if (!hasLeftovers()) return;
  const tables = new OwnedTables();
  try {
    if (!tables.claim(CAPTURE_CLAIM)) return;
    removeLeftovers();
    abortCapturedSockets();
  } finally {
    tables.close();
  }
}

export class KernelSteering implements Steering {
  readonly ports: LocalPorts;
  readonly probeSize: number | undefined;
  private readonly tables = new OwnedTables();
  private readonly routing = new PolicyRouting();
  private readonly tuns = new Map<string, DeviceId>();
  private readonly unwatch: () => void;
  private capture: Capture | undefined;

  /** `onFailure` hears that the rules could not follow a change of the network. Capture leaves `others` alone. */
  constructor(
    onFailure: (error: Error) => void,
    private readonly others: readonly UidRange[] = [],
  ) {
    try {
      this.ports = claimPorts(this.tables, 'agent');
      this.probeSize = isRecent(this.tables) ? probeSizeFor(this.ports) : undefined;
      clearAfterCrash();
    } catch (error) {
      this.tables.close();
      throw error;
    }
    this.unwatch = watchNetwork(() => {
      try {
        this.refresh();
      } catch (error) {
        onFailure(error as Error);
      }
    });
  }

  attach(name: string): number | undefined {
    if (this.tuns.has(name)) throw new Error(`${name} is attached already.`);
    if (this.tuns.size >= MAX_LINKS) throw new Error(`At most ${MAX_LINKS} links can be in use.`);
    const link = readKernelNetwork().devices.find((device) => device.name === name);
    if (!link) return undefined;
    if (link.loopback || isOwnDevice(link)) throw new Error(`${name} cannot be a link.`);
    return this.withNewTun(
      (tun) => this.tuns.set(name, tun),
      () => this.tuns.delete(name),
    );
  }

  detach(name: string): void {
    const tun = this.tuns.get(name);
    if (!tun) return;
    this.tuns.delete(name);
    this.refresh();
    removeDevice(tun);
  }

  refresh(): void {
    for (let attempt = 1; ; attempt++) {
      try {
        return this.apply();
      } catch (error) {
        if (attempt === ATTEMPTS) throw error;
      }
    }
  }

  startCapture(settings: CaptureSettings): number {
    if (this.capture || !this.tables.claim(CAPTURE_CLAIM)) {
      throw new Error("Another Plait agent is capturing this computer's traffic. Stop it first.");
    }
    return this.withNewTun(
      (tun) => {
        removeLeftovers();
        const families = FAMILIES.filter((family) =>
          tolerate(family === 6 ? NO_IPV6 : [], () => {
            addAddress(tun, CAPTURE_ADDRESSES[family]);
            return true;
          }),
        );
        this.capture = { tun, families, settings, dismissGuard: guardCapturedSockets() };
      },
      () => this.endCapture(),
    );
  }

  changeCapture(settings: CaptureSettings): void {
    if (!this.capture) throw new Error('Capture is off.');
    this.capture.settings = settings;
    this.refresh();
  }

  stopCapture(): void {
    if (!this.capture) return;
    this.endCapture();
    this.refresh();
  }

  close(): void {
    this.unwatch();
    try {
      if (this.capture) this.endCapture();
      for (const tun of this.tuns.values()) removeDevice(tun);
    } finally {
      this.tables.close();
    }
  }

  private endCapture(): void {
    this.routing.apply([], []);
    if (this.capture) {
      abortCapturedSockets();
      this.capture.dismissGuard();
      removeDevice(this.capture.tun);
    }
    this.capture = undefined;
    this.tables.release(CAPTURE_CLAIM);
  }

  private withNewTun(use: (tun: DeviceId) => void, undo: () => void): number {
    let tun: TunDevice | undefined;
    try {
      tun = createTun();
      use(tun);
      this.refresh();
      return tun.fd;
    } catch (error) {
      undo();
      if (tun) closeSync(tun.fd);
      throw error;
    }
  }

  private apply(): void {
    const network = readKernelNetwork();
    const { tuns, ports, probeSize, capture } = this;
    const links = linkTables({ network, tuns, ports, probeSize, filtersStrictly });
    const capturing = capture && network.devices.some(({ index }) => index === capture.tun.index);
    const plan = capturing
      ? planCapture(capture.tun, capture.families, capture.settings, network, this.others)
      : undefined;
    this.tables.apply(new Map([...links, ...(plan?.tables ?? [])]));
    this.routing.apply(plan?.rules ?? [], plan?.routes ?? []);
  }
}
