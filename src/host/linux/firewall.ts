// The verdicts of the host's firewall on flows that would otherwise pass it by. docs/linux.md explains the whole.
import { readFileSync } from 'node:fs';
import { type Endpoint, familyOf } from '../../packet/address.ts';
import { ExpiringCache } from '../expiring-cache.ts';
import { type HostFirewall, type HostInterface, STAND_INS } from '../host.ts';
import { routeTo } from './kernel-network.ts';
import { ERRNO, libc, SOCK_STREAM, SOL_SOCKET } from './libc.ts';
import { tolerate } from './netlink.ts';
import { datagramPasses, setNumber, synPasses, withSocket } from './probe-packets.ts';
import { PROBE_PRIORITY } from './probe-rules.ts';
import { followRoute, SO_BINDTOIFINDEX, socketAddress } from './sockets.ts';

/** Neither iptables nor, to an ordinary user, nftables announces a change. So a verdict serves only a burst of dials. */
const VERDICT_LIFETIME_MS = 20;
/** For what costs more than a few system calls: a probe that leaves the host, or reading a setting. */
const COSTLY_LIFETIME_MS = 1000;
const LOOPBACK_INDEX = 1;
const FORWARDING = { 4: '/proc/sys/net/ipv4/ip_forward', 6: '/proc/sys/net/ipv6/conf/all/forwarding' };

type Device = Pick<HostInterface, 'index' | 'mtu'>;

function bindTo(index: number): (fd: number) => boolean {
  return (fd) => setNumber(fd, SOL_SOCKET, SO_BINDTOIFINDEX, index);
}

export class Firewall implements HostFirewall {
  private readonly verdicts = new ExpiringCache<boolean>(VERDICT_LIFETIME_MS);
  private readonly costly = new ExpiringCache<boolean>(COSTLY_LIFETIME_MS);

  /** `probeSize` is given where steering keeps in the SYNs of that segment size. */
  constructor(private readonly probeSize?: number) {}

  permitsUdp(remote: Endpoint, device: Device): boolean {
    const key = `udp ${remote.address} ${remote.port} ${device.index}`;
    return this.verdicts.get(key, () => datagramPasses(remote, device) ?? true);
  }

  /** With no device, by the system's own route. */
  permitsTcp(remote: Endpoint, device?: Device, secret = false): boolean {
    return this.verdicts.get(`tcp ${remote.address} ${remote.port} ${device?.index}`, () => {
      const exact = this.askKeptIn(remote, device);
      if (secret) return exact ?? synPasses(remote, bindTo(LOOPBACK_INDEX)) ?? true;
      return exact ?? (device ? this.askDiscreetly(remote, device) : true);
    });
  }

  /**
   * Whether a program here has this port, or a guest behind the host's NAT has this very flow. If the answer is no, the
   * NAT now has the flow on record, and for two minutes gives guests other ports.
   */
  isTaken(local: Endpoint, remote: Endpoint, device?: Device): boolean {
    let bound = false;
    const bind = (fd: number): boolean => {
      const address = socketAddress(local);
      if (device) bindTo(device.index)(fd);
      if (libc.bind(fd, address, address.length) === 0) return true;
      bound = libc.errno() === ERRNO.EADDRINUSE;
      return false;
    };
    if (this.probeSize === undefined || !this.forwards(local.address)) {
      withSocket(local.address, SOCK_STREAM, bind);
      return bound;
    }
    return synPasses(remote, bind, { priority: PROBE_PRIORITY.port, segmentSize: this.probeSize }) === false || bound;
  }

  /** On the system's own way out the SYN is left free to be rerouted, since a mark may send it into a VPN. */
  private askKeptIn(remote: Endpoint, device: Device | undefined): boolean | undefined {
    if (this.probeSize === undefined) return undefined;
    const route = routeTo(remote.address, remote.port);
    const bind = (fd: number): boolean =>
      device && device.index !== route?.device
        ? bindTo(device.index)(fd)
        : route !== undefined && followRoute(fd, route);
    return synPasses(remote, bind, { priority: PROBE_PRIORITY.verdict, segmentSize: this.probeSize });
  }

  /**
   * A SYN that is not kept in would show the network a destination that the tunnel hides. So the address is tried with
   * a datagram and by loopback, and the port with a stand-in. Only a refusal of one of those calls for the real SYN.
   */
  private askDiscreetly(remote: Endpoint, device: Device): boolean {
    const byDatagram = this.permitsUdp(remote, device);
    const leaving = ({ address, port }: Endpoint): boolean =>
      this.costly.get(
        `${address} ${port} ${device.index}`,
        () => synPasses({ address, port }, bindTo(device.index)) ?? byDatagram,
      );
    if (synPasses(remote, bindTo(LOOPBACK_INDEX)) === false || !byDatagram) return leaving(remote);
    return leaving({ address: STAND_INS[familyOf(remote.address)], port: remote.port }) || leaving(remote);
  }

  private forwards(address: string): boolean {
    const setting = FORWARDING[familyOf(address)];
    return this.costly.get(
      setting,
      () => Number(tolerate(['ENOENT', 'EMFILE'], () => readFileSync(setting, 'utf8'))) > 0,
    );
  }
}
