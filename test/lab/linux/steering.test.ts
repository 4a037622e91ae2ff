// The TUN transports, packet by packet, on the kinds of link and host that a laptop meets.
import { describe, expect, test } from 'vitest';
import { needs } from '../../support/needs.ts';
import { CONVERTER, CONVERTER6, LINKS, ORIGIN, ORIGIN6, PORTS, waitFor, withLab } from '../harness/index.ts';
import { countAtRouter, Probe, RESET, SYN, SYN_ACK } from './probe.ts';
import { addTunnel } from './tunnel.ts';

needs('lab');

const HTTP = { address: ORIGIN, port: PORTS.http };
const HTTP6 = { address: ORIGIN6, port: PORTS.http };

describe("the agent's transport", () => {
  test('each link carries its own packets, through a host that forwards and accepts nothing', () =>
    withLab({}, async (lab) => {
      lab.origin.listen(PORTS.http, () => {});
      await lab.laptop.run('echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter');
      await lab.laptop.nft(`table inet host {
        chain input { type filter hook input priority 0; policy drop; meta l4proto ipv6-icmp accept; }
        chain forward { type filter hook forward priority 0; policy drop; }
      }`);
      const before = await lab.laptop.networkState();
      const probe = await Probe.start(lab);
      await probe.call('use', 'wifi0', 'cell0');
      const overCell = await countAtRouter(lab, 'iifname "cell0-net" tcp flags syn');
      for (const link of ['wifi0', 'cell0']) {
        for (const remote of [HTTP, HTTP6]) {
          await probe.call('send', link, remote);
          await probe.hears(`${link} ${SYN_ACK}`);
        }
      }
      await expect.poll(overCell, { timeout: 20_000 }).toBe(2);
      await probe.call('close');
      expect(await lab.laptop.networkState()).toEqual(before);
    }));

  test('bursts are segmented, and ICMP errors about them come back', () =>
    withLab({ wifi0: { mbit: 100, rttMs: 2 } }, async (lab) => {
      const probe = await Probe.start(lab);
      await probe.call('use', 'wifi0');
      const segments = await countAtRouter(lab, 'tcp dport 80 ip length 1440');
      await probe.call('send', 'wifi0', { ...HTTP, flags: 0x10, payload: 14_000 });
      await waitFor('ten segments', async () => (await segments()) === 10);
      expect(await probe.call('bytesOut', 'wifi0')).toBe(14_400);

      await lab.net.run('ip link set origin mtu 1300');
      await probe.call('send', 'wifi0', { ...HTTP, payload: 1400 });
      await probe.hears('wifi0 icmp 3/4');
      await probe.call('send', 'wifi0', { ...HTTP6, payload: 1400 });
      await probe.hears('wifi0 icmp 2/0');
      await probe.call('send', 'wifi0', { address: '192.0.2.1', port: 80 });
      await probe.hears('wifi0 icmp 3/0');
    }));

  test('a neighbour is reached without the gateway, and a link needs neither gateway nor Ethernet', () =>
    withLab({}, async (lab) => {
      await addTunnel(lab, 'wwan0');
      await lab.laptop.run(`ip route add default dev wwan0 metric 800
        ip route replace default via 192.168.1.99 dev wifi0 metric ${LINKS.wifi0.metric}`);
      const probe = await Probe.start(lab);
      await probe.call('use', 'wifi0', 'wwan0');
      await probe.call('send', 'wifi0', { address: '192.168.1.1', port: PORTS.closed });
      await probe.hears(`wifi0 ${RESET}`);
      await probe.call('send', 'wwan0', HTTP);
      await probe.hears(`wwan0 ${RESET}`);
    }));

  test('two links with one address are told apart', () =>
    withLab({}, async (lab) => {
      const other = await lab.addMachine('other');
      await other.run(`ip link add lan type veth peer name wlan1 netns ${lab.laptop.pid}; ip link set lan up
        ip address add 192.168.1.1/24 dev lan; ip address add ${ORIGIN}/32 dev lo`);
      await lab.laptop.run(`ip link set wlan1 up; ip address add 192.168.1.2/24 dev wlan1
        ip route add default via 192.168.1.1 dev wlan1 metric 900`);
      other.listen(PORTS.http, () => {});
      const probe = await Probe.start(lab);
      await probe.call('use', 'wifi0', 'wlan1');
      await probe.call('send', 'wifi0', HTTP);
      expect(await probe.hears(`wifi0 ${RESET}`)).toHaveLength(1);
      await probe.call('send', 'wlan1', HTTP);
      expect(await probe.hears(`wlan1 ${SYN_ACK}`)).not.toContain(`wifi0 ${SYN_ACK}`);
    }));

  test("on a shared subnet, a link's strays reach it, and the other link does not answer ARP for it", () =>
    withLab({}, async (lab) => {
      await lab.net.run(`ip link add lan type bridge; ip link set lan up; ip address flush dev wifi0-net
        ip address flush dev cell0-net; ip address add 192.168.1.1/24 dev lan
        ip link set wifi0-net master lan; ip link set cell0-net master lan
        ip link set cell0-net type bridge_slave flood off`);
      const wifiMac = await lab.laptop.run(`ip address flush dev cell0; ip address add 192.168.1.3/24 dev cell0
        ip route add default via 192.168.1.1 dev cell0 metric 700; cat /sys/class/net/wifi0/address`);
      await lab.net.run(`ip neighbour replace 192.168.1.3 dev lan lladdr ${wifiMac}`);
      const probe = await Probe.start(lab);
      await probe.call('use', 'wifi0', 'cell0');
      await probe.call('send', 'cell0', HTTP);
      expect(await probe.hears(`cell0 ${RESET}`)).toHaveLength(1);

      await lab.net.run('ip neighbour delete 192.168.1.3 dev lan');
      await expect(lab.net.connect({ address: '192.168.1.3', port: PORTS.closed })).rejects.toThrow('refused');
      await lab.net.run('ip neighbour flush dev lan; ip link set cell0-net nomaster');
      await lab.laptop.run('ip neighbour flush all');
      await expect(lab.net.connect({ address: '192.168.1.3', port: PORTS.closed }, { timeoutMs: 200 })).rejects.toThrow(
        'timed out',
      );
    }));

  test('a path lasts until its address goes, and the rules follow the network', () =>
    withLab({}, async (lab) => {
      const probe = await Probe.start(lab);
      expect(await probe.call('use', 'wifi0', 'cell0')).toEqual(expect.arrayContaining(['wifi0', 'cell0']));
      expect(await probe.call('use', 'wifi0', 'cell0')).toEqual([]);
      await lab.laptop.run(`ip -4 address flush dev wifi0; ip address add 192.168.1.77/24 dev wifi0
        ip route add default via 192.168.1.1 dev wifi0 metric 600; nft flush ruleset`);
      expect(await probe.call('use', 'wifi0', 'cell0')).toEqual(['wifi0']);
      await probe.call('send', 'wifi0', HTTP);
      await probe.hears(`wifi0 ${RESET}`);

      await lab.laptop.run('ip link delete cell0');
      await probe.call('use', 'wifi0');
      await probe.call('send', 'wifi0', HTTP6);
      await probe.hears(`wifi0 ${RESET}`);
      expect(await probe.call('lost')).toBeUndefined();
    }));

  test("the stack's ports avoid the kernel's and another agent's, and no other port gets out", () =>
    withLab({}, async (lab) => {
      lab.laptop.listen(62000, (socket) => socket.end());
      const [first, second] = await Promise.all([Probe.start(lab), Probe.start(lab)]);
      await first.call('use', 'wifi0');
      await second.call('use', 'wifi0');
      expect(await first.call('ports', 'wifi0')).toEqual({
        first: 62001,
        last: 65535,
        spare: { first: 1024, last: 12287, remote: { first: 5124, last: 5124 } },
      });
      expect(await second.call('ports', 'wifi0')).toEqual({ first: 28672, last: 32767 });
      await lab.net.connect({ address: '192.168.1.2', port: 62000 });

      const escaped = await countAtRouter(lab, 'tcp sport 22');
      await second.call('send', 'wifi0', { ...HTTP, sourcePort: 22 });
      await second.call('send', 'wifi0', HTTP);
      await second.hears(`wifi0 ${RESET}`);
      expect(await escaped()).toBe(0);
    }));

  test("a spare port is the stack's only toward the Convert port, and a service on it goes on working", () =>
    withLab({}, async (lab) => {
      const probe = await Probe.start(lab);
      await probe.call('use', 'wifi0');
      lab.laptop.listen(8080, (socket) => socket.end());
      await lab.net.connect({ address: '192.168.1.2', port: 8080 });

      const escaped = await countAtRouter(lab, 'tcp sport 8080 tcp dport 80');
      await probe.call('send', 'wifi0', { ...HTTP, sourcePort: 8080 });
      await probe.call('send', 'wifi0', { address: CONVERTER, port: 5124, sourcePort: 8080 });
      await probe.hears(`wifi0 ${RESET}`);
      expect(await escaped()).toBe(0);
    }));

  test("only a flow's own packets are taken, and the ICMP errors about it", () =>
    withLab({}, async (lab) => {
      await lab.startOrigin();
      const probe = await Probe.start(lab);
      await probe.call('use', 'wifi0');
      const { first } = await probe.call('ports', 'wifi0');
      await probe.call('send', 'wifi0', { ...HTTP, sourcePort: first });
      await probe.hears(`wifi0 ${SYN_ACK}`);

      lab.laptop.listen(first, (socket) => socket.end());
      await lab.net.connect({ address: '192.168.1.2', port: first });
      await lab.laptop.run(`echo ${first + 1} ${first + 9} > /proc/sys/net/ipv4/ip_local_port_range`);
      for (const address of [ORIGIN, ORIGIN6]) await lab.download(1000, { address, socks: false });
      await expect(lab.laptop.connect({ address: '192.0.2.1', port: 80 })).rejects.toThrow('unreachable');
      expect((await probe.call('heard')).filter((packet) => packet !== `wifi0 ${SYN_ACK}`)).toEqual([]);
    }));
});

describe("the converter's transport", () => {
  test('it takes only what it listens on, reaches all that the host can, and leaves nothing', () =>
    withLab({}, async (lab) => {
      await lab.converter.run('echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter');
      await lab.net.run(`ip route add 192.0.2.0/24 via ${CONVERTER}`);
      const before = await lab.converter.networkState();
      const probe = await Probe.start(lab, { machine: lab.converter });
      const { name } = await probe.call('serve', ['192.0.2.0/28']);
      for (const address of [CONVERTER, CONVERTER6]) {
        const endpoint = { address, port: 7000 };
        await probe.call('listen', endpoint);
        await expect(lab.laptop.connect(endpoint, { timeoutMs: 50 })).rejects.toThrow('timed out');
        await probe.hears(`${name} ${SYN}`);
        await probe.call('dial', endpoint);
        await probe.hears(`${name} ${SYN}`);
        await probe.call('unlisten', 7000);
        await expect(lab.laptop.connect(endpoint)).rejects.toThrow('refused');
      }
      for (const address of [ORIGIN, ORIGIN6, CONVERTER, CONVERTER6]) {
        await probe.call('dial', { address, port: PORTS.closed });
        await probe.hears(`${name} ${RESET}`);
      }
      await probe.call('dial', HTTP, '192.0.2.5');
      await probe.hears(`${name} ${RESET}`);
      await expect(probe.call('listen', { address: '1.2.3.4 accept', port: 1 })).rejects.toThrow('not an IP address');

      await probe.program.stop('SIGKILL');
      expect(await lab.converter.networkState()).toEqual(before);
    }));

  test('two processes share a host, and follow its routes', () =>
    withLab({}, async (lab) => {
      const start = () => Probe.start(lab, { machine: lab.converter });
      const probes = await Promise.all([start(), start()]);
      const served = await Promise.all(probes.map((probe) => probe.call('serve')));
      for (const [at, probe] of probes.entries()) {
        await probe.call('dial', HTTP);
        expect(await probe.hears(`${served[at]!.name} ${RESET}`)).toHaveLength(1);
      }
      expect(await probes[0].call('sourceFor', ORIGIN)).toBe(CONVERTER);
      await lab.converter.run(`ip route add unreachable ${ORIGIN}`);
      await waitFor('the route to be noticed', async () => !(await probes[0].call('sourceFor', ORIGIN)));
    }));
});
