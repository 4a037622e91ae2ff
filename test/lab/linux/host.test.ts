import { expect, test } from 'vitest';
import { needs } from '../../support/needs.ts';
import { LINKS, NOBODY, ORIGIN, ORIGIN6, PORTS, waitFor, withLab } from '../harness/index.ts';
import { Probe } from './probe.ts';
import { addTunnel } from './tunnel.ts';

needs('lab');

test('interfaces are described, and followed by events', () =>
  withLab({ wifi0: { mbit: 10, rttMs: 2 } }, async (lab) => {
    await lab.laptop.overlayFile('/etc/resolv.conf', 'nameserver 192.168.1.1\n');
    await lab.laptop.run('ip link add docker0 up type bridge; ip address add 172.17.0.1/16 dev docker0');
    const probe = await Probe.start(lab, { uid: NOBODY });
    const wifi = await probe.interface('wifi0');
    expect(wifi).toMatchObject({
      kind: 'wifi',
      metered: false,
      carrier: true,
      addresses: [
        { address: '192.168.1.2', prefixLength: 24 },
        { address: '2001:db8:1::2', prefixLength: 64 },
      ],
      gateways: ['192.168.1.1', '2001:db8:1::1'],
      defaultRoutes: [4, 6],
      dnsServers: ['192.168.1.1'],
      metric: 600,
      mtu: 1500,
      virtual: false,
      vpn: false,
    });
    expect(await probe.interface('cell0')).toMatchObject({ kind: 'cellular', metered: true, dnsServers: [] });
    expect(await probe.interface('docker0')).toMatchObject({ virtual: true });
    expect(await probe.interface('lo')).toBeUndefined();

    await lab.net.run('ip link set cell0-net down');
    await waitFor('the carrier to go', async () => !(await probe.interface('cell0'))!.carrier);
    await lab.laptop.run('ip route replace default via 192.168.1.254 dev wifi0 metric 600');
    await waitFor('another network', async () => (await probe.interface('wifi0'))!.networkId !== wifi!.networkId);
    expect(await probe.call('changes')).toBeGreaterThanOrEqual(2);
  }));

test('a VPN is a full tunnel only when it takes the Internet traffic', () =>
  withLab({}, async (lab) => {
    await addTunnel(lab, 'tun0');
    await lab.laptop.run('ip route add 10.8.0.0/16 dev tun0');
    const probe = await Probe.start(lab);
    const fullTunnel = async () => (await probe.call('network')).fullTunnelVpn;
    expect(await probe.interface('tun0')).toMatchObject({ vpn: true, virtual: true });
    expect(await fullTunnel()).toBeUndefined();
    // As wg-quick does it: the main table is not touched.
    await lab.laptop.run('ip route add default dev tun0 table 51820; ip rule add not fwmark 51820 table 51820');
    expect(await waitFor('the tunnel to be noticed', fullTunnel)).toBe('tun0');
    await lab.laptop.run('ip rule delete table 51820');
    await waitFor('the tunnel to end', async () => !(await fullTunnel()));
  }));

test("routes are the kernel's own, by any table, rule or IPsec policy, and capture is left out", () =>
  withLab({}, async (lab) => {
    await addTunnel(lab, 'tun0');
    await lab.laptop.run(`ip route add 44.1.0.0/16 dev tun0; ip route add default dev tun0 table 7
      ip rule add to 44.2.0.0/16 uidrange ${NOBODY}-${NOBODY} table 7; ip rule add ipproto tcp dport 25 table 7 priority 9
      ip route add unreachable 44.3.0.1; ip route add prohibit 44.3.0.2; ip route add blackhole 2a00::3
      ip rule add to 44.3.0.4 unreachable
      ip route add 44.4.0.0/16 via inet6 2001:db8:1::1 dev wifi0; ip route add 44.5.0.0/16 via 192.168.1.1 mtu 1300
      ip xfrm policy add dst 44.6.0.0/16 dir out tmpl src 192.168.1.2 dst ${ORIGIN} proto esp mode tunnel
      ip xfrm policy add dst 2a00:6::/32 dir out tmpl src 2001:db8:1::2 dst ${ORIGIN6} proto esp mode tunnel
      sysctl -qw net.ipv6.conf.wifi0.mtu=1400`);
    const [root, user] = await Promise.all([Probe.start(lab), Probe.start(lab, { uid: NOBODY })]);
    await root.call('use', 'wifi0');
    await root.call('capture', { rejectQuic: false });
    const wifi = { kind: 'device', device: 'wifi0', onLink: false, vpn: false };
    const tunnel = { device: 'tun0', vpn: true };
    const expected = {
      [ORIGIN]: wifi,
      [ORIGIN6]: wifi,
      '192.168.1.9': { ...wifi, onLink: true },
      '2001:db8:1::9': { ...wifi, onLink: true },
      '192.168.1.2': { kind: 'local' },
      '::1': { kind: 'local' },
      '44.1.0.1': tunnel,
      '44.2.0.1': { ...tunnel, onLink: false },
      '44.3.0.1': { kind: 'refused' },
      '44.3.0.2': { kind: 'refused' },
      '2a00::3': { kind: 'refused' },
      '44.3.0.4': { kind: 'refused' },
      '44.4.0.1': { ...wifi, specific: true },
      '44.5.0.1': wifi,
      '44.6.0.1': { ...wifi, vpn: true },
      '2a00:6::1': { ...wifi, vpn: true },
    };
    const found = Object.keys(expected).map(async (address) => [address, await user.call('routeTo', address, 443)]);
    expect(Object.fromEntries(await Promise.all(found))).toMatchObject(expected);
    expect(await user.call('routeTo', ORIGIN, 25)).toMatchObject(tunnel);
    expect(await root.call('routeTo', '44.2.0.1', 443)).toEqual({ ...wifi, specific: false });

    const changes = await user.call('changes');
    await lab.laptop.run(`ip route add ${ORIGIN} dev tun0`);
    await waitFor('word of the route', async () => (await user.call('changes')) > changes);
    expect(await user.call('routeTo', ORIGIN, 443)).toMatchObject(tunnel);
  }));

test("an ordinary user's sockets leave by the chosen interface", () =>
  withLab({}, async (lab) => {
    const [probe] = await Promise.all([Probe.start(lab, { uid: NOBODY }), lab.startOrigin()]);
    const http = { address: ORIGIN, port: PORTS.http };
    expect(await probe.call('privilege')).toBe('none');
    expect(await probe.call('peerSeenOverTcp', http)).toBe(LINKS.wifi0.nat);
    expect(await probe.call('peerSeenOverTcp', http, 'cell0')).toBe(LINKS.cell0.nat);
    expect(await probe.call('peerSeenOverTcp', { ...http, address: ORIGIN6 }, 'cell0')).toBe('2001:db8:2::2');
    expect(await probe.call('peerSeenOverUdp', { ...http, port: PORTS.echo }, 'cell0')).toBe(LINKS.cell0.nat);
    await expect(probe.call('peerSeenOverTcp', { ...http, port: PORTS.closed })).rejects.toThrow('connection refused');
    await expect(probe.call('peerSeenOverTcp', http, 'gone0')).rejects.toThrow('gone0: no such device');
    await expect(probe.call('use', 'wifi0')).rejects.toThrow('sudo plait setup');
  }));
