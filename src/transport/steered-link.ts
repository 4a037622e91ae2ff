// TUN devices whose packets nftables steers to and from the host's own interfaces.
import type { Firewall } from '../host/linux/firewall.ts';
import { ExpiringCache } from '../host/expiring-cache.ts';
import { type Endpoint, readAddress } from '../packet/address.ts';
import { type Burst, HEADROOM } from '../packet/burst.ts';
import { ipHeaderLength } from '../packet/ip.ts';
import { headerTemplate, SegmentWriter } from '../packet/segment-writer.ts';
import type { LocalPorts, PortRange } from '../tcp/link.ts';
import { DeviceLink } from './tun-link.ts';

/** How long packets may go on leaving after the firewall has changed its mind. */
const VERDICT_LIFETIME_MS = 200;
const ADDRESS_LENGTH = { 4: 4, 6: 16 };

const writer = new SegmentWriter();

/** Shares its addresses' ports with the host: it takes only free ones, and gives each flow back. */
export class SteeredLink extends DeviceLink {
  /** The interface that the packets leave by. Undefined if they follow the routes. */
  protected device: { readonly index: number; readonly mtu: number } | undefined;

  constructor(
    private readonly ports: LocalPorts,
    protected readonly firewall: Firewall,
    ...device: ConstructorParameters<typeof DeviceLink>
  ) {
    super(...device);
  }

  isTaken(local: Endpoint, remote: Endpoint): boolean {
    return this.firewall.isTaken(local, remote, this.device);
  }

  /** The rules read a segment with no flags as the end of its flow, and drop it. */
  release(local: Endpoint, remote: Endpoint): void {
    if (!holds(this.ports, local.port) && !holds(this.ports.spare, local.port)) return;
    writer.begin(headerTemplate(local, remote), 0, 0, 0, 0);
    writer.endOptions();
    this.writeBurst(writer.finish());
  }
}

/** A laptop's link. Steered packets pass by the firewall, so here they are held to what it says of their destination. */
export class FilteredLink extends SteeredLink {
  private readonly verdicts = new ExpiringCache<boolean>(VERDICT_LIFETIME_MS);

  leaveBy(index: number, mtu: number): void {
    this.device = { index, mtu };
    this.mtu = mtu;
  }

  override send(burst: Burst): void {
    const { bytes } = burst;
    const family = burst.ipHeaderLength === ipHeaderLength(4) ? 4 : 6;
    // The destination address ends the IP header, and the two ports follow it.
    const ports = HEADROOM + burst.ipHeaderLength;
    const address = ports - ADDRESS_LENGTH[family];
    const port = bytes.readUInt16BE(ports + 2);
    const permitted = this.verdicts.get(bytes.toString('latin1', address, ports) + port, () =>
      this.firewall.permitsTcp({ address: readAddress(bytes, address, family), port }, this.device),
    );
    if (permitted) super.send(burst);
    else this.dropped++;
  }
}

function holds(range: PortRange | undefined, port: number): boolean {
  return range !== undefined && port >= range.first && port <= range.last;
}
