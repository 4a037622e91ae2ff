// A guest that is a laptop: real WiFi, a phone on USB, and a user named alice.
import { expect } from 'vitest';
import type { Status } from '../../src/control/status.ts';
import { type Lab, LINKS, ORIGIN, ORIGIN6, patternDigest } from '../lab/harness/index.ts';
import { type Cable, Guest } from './guest.ts';

export const WIFI = 'wlan0';
export const VPN_SERVER = '198.18.9.2';
const SITE = 'www.origin.example';
const IPV4_SITE = 'ipv4.origin.example';
export const PROXY = '--proxy socks5h://127.0.0.1:1080';

const routerOn = ({ net4, net6 }: typeof LINKS.wifi0) => [`${net4}1/24`, `${net6}1/64`];
/** guest/surroundings.sh knows the first and the last by their addresses. */
const CABLES: Cable[] = [
  { name: 'wifi0-net', addresses: routerOn(LINKS.wifi0), device: 'virtio-net,mac=52:54:00:00:00:01' },
  { name: 'cell0-net', addresses: routerOn(LINKS.cell0), device: 'usb-net,id=phone,mac=52:54:00:00:00:02' },
  { name: 'vpn-net', addresses: ['198.18.9.1/24'], device: 'virtio-net,mac=52:54:00:00:00:03' },
];

export class Laptop {
  private constructor(readonly guest: Guest) {}

  static async boot(lab: Lab): Promise<Laptop> {
    const guest = await Guest.boot(lab, 'laptop', CABLES);
    const ranges = Object.values(LINKS).flatMap(({ net4, net6 }) => [`${net4}10,${net4}99`, `${net6},ra-only`]);
    const dnsmasq = `dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/
      --host-record=${SITE},${ORIGIN},${ORIGIN6} --host-record=${IPV4_SITE},${ORIGIN}
      --leasefile-ro --no-ping --dhcp-authoritative`;
    lab.net.spawn([...dnsmasq.split(/\s+/), ...ranges.map((range) => `--dhcp-range=${range}`)]);
    await guest.run('sh /srv/test/laptop.sh');
    return new Laptop(guest);
  }

  /** Runs a script in alice's session. It may hold no single quote. */
  run(script: string): Promise<string> {
    const session = 'XDG_RUNTIME_DIR=/run/user/1000 PATH=/usr/bin';
    return this.guest.run(`cd /home/alice; runuser -u alice -- env ${session} bash -eo pipefail -c '${script}'`);
  }

  async status(): Promise<Status> {
    return JSON.parse(await this.run('plait status --json')) as Status;
  }

  /** Waits until NetworkManager has both links up. */
  async online(): Promise<void> {
    await expect.poll(() => this.guest.run('ip -4 route show default | wc -l')).toBe('2');
  }

  /** The IPv4 address that the origin sees for a new connection. */
  seenAs(curlOptions = ''): Promise<string> {
    return this.run(`curl -sSf -m 30 ${curlOptions} -o /dev/null -w "%header{x-peer}" http://${IPV4_SITE}/bytes/1000`);
  }

  /** Checks every byte. */
  async download(size: number, curlOptions = ''): Promise<void> {
    const digest = await this.run(`curl -sSf ${curlOptions} http://${SITE}/bytes/${size} | sha256sum`);
    expect(digest).toContain(patternDigest(size));
  }
}
