// The trial's two emulated links, between the agent's stack and the embedded converter's.
import { ControlError } from '../control/rpc.ts';
import type { Emulation } from '../control/status.ts';
import type { HostInterface } from '../host/host.ts';
import { wireLength, type Burst } from '../packet/burst.ts';
import type { Stack } from '../stack/api.ts';
import type { Shape } from '../transport/emulated-pipe.ts';
import { emulateLink, type EmulatedLink } from '../transport/emulated.ts';
import type { TunInterface, TunLink } from '../transport/tun.ts';

interface Profile {
  readonly name: string;
  readonly kind: 'wifi' | 'cellular';
  /** In the range for benchmarks (RFC 2544), where no real server is. */
  readonly address: string;
  readonly emulation: Emulation;
  readonly queueMs: number;
}

const PROFILES: readonly Profile[] = [
  {
    name: 'trial-wifi',
    kind: 'wifi',
    address: '198.19.254.1',
    emulation: { rateMbps: 30, rttMs: 20, loss: 0, cut: false },
    queueMs: 50,
  },
  {
    name: 'trial-cell',
    kind: 'cellular',
    address: '198.19.254.2',
    emulation: { rateMbps: 20, rttMs: 50, loss: 0, cut: false },
    queueMs: 200,
  },
];

const PORTS = { first: 32_768, last: 65_535 };

/** One link, as the host would list it and as the TUN transport would offer it. */
export class TrialLink implements TunLink {
  readonly name: string;
  readonly mtu = 1500;
  readonly dropped = 0;
  readonly device: HostInterface;
  readonly transport: TunInterface;
  emulation: Emulation;
  bytesIn = 0;
  bytesOut = 0;
  readonly wire: EmulatedLink;

  constructor(agent: Stack, converter: Stack, { name, kind, address, emulation, queueMs }: Profile, index: number) {
    this.name = name;
    this.emulation = emulation;
    this.device = {
      name,
      index,
      kind,
      metered: kind === 'cellular',
      carrier: true,
      addresses: [{ address, prefixLength: 32 }],
      defaultRoutes: [4],
      gateways: [],
      metric: index,
      mtu: this.mtu,
      dnsServers: [],
      networkId: name,
      virtual: false,
      vpn: false,
    };
    this.transport = { link: this, paths: [{ link: this, address, ports: PORTS }] };
    const arrivals = {
      now: () => agent.now(),
      schedule: (delayMs: number, action: () => void) => agent.schedule(delayMs, action),
      handlePacket: (_link: unknown, packet: Uint8Array): void => {
        this.bytesIn += packet.length;
        agent.handlePacket(this, packet, true);
      },
    };
    const shape = { ...shapeOf(emulation), queueMs };
    this.wire = emulateLink(arrivals, converter, { name, mtu: this.mtu, up: shape, down: shape });
  }

  send(burst: Burst): void {
    this.bytesOut += wireLength(burst);
    this.wire.near.send(burst);
  }

  change({ rateMbps, rttMs, loss, cut }: Partial<Emulation>): void {
    const was = this.emulation;
    this.emulation = {
      rateMbps: rateMbps ?? was.rateMbps,
      rttMs: rttMs ?? was.rttMs,
      loss: loss ?? was.loss,
      cut: cut ?? was.cut,
    };
    this.wire.reshape(shapeOf(this.emulation));
  }
}

export function createLinks(agent: Stack, converter: Stack): TrialLink[] {
  return PROFILES.map((profile, index) => new TrialLink(agent, converter, profile, index + 1));
}

export function linkNamed(links: readonly TrialLink[], name: string): TrialLink {
  const link = links.find((link) => link.name === name);
  if (link) return link;
  throw new ControlError('invalid', `The trial's links are ${links.map((link) => link.name).join(' and ')}.`);
}

function shapeOf({ rateMbps, rttMs, loss, cut }: Emulation): Partial<Shape> {
  return { rate: rateMbps, delayMs: rttMs / 2, loss, cut };
}
