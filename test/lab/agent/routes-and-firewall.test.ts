// Whatever the host forbids stays forbidden, and whatever it allows still works.
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { needs } from '../../support/needs.ts';
import { CONVERTER, fetchBytes, type Lab, LINKS, NOBODY, ORIGIN, ORIGIN6, PORTS } from '../harness/index.ts';
import { waitFor, withLab } from '../harness/index.ts';
import { countAtRouter } from '../linux/probe.ts';
import { addTunnel, TUNNEL_ADDRESS } from '../linux/tunnel.ts';

needs('lab');

function firewall(lab: Lab, rules: string, machine = lab.laptop) {
  return machine.nft(`table inet host { chain out { type filter hook output priority 0; oif lo accept; ${rules}; }; }`);
}

async function states(lab: Lab, options = {}) {
  return (await lab.status(options)).links.map(({ state }) => state).join();
}

test.each([
  ['TUN', {}],
  ['UDP', { uid: NOBODY }],
])('over %s, a kill switch holds an open download, the status says so, and it goes on afterwards', (_, user) =>
  withLab({}, async (lab) => {
    await Promise.all([lab.startOrigin(), lab.startConverter()]);
    await lab.startAgent({}, user);
    const socket = await lab.dial();
    await fetchBytes(socket, 200_000);
    await firewall(lab, 'drop');
    await waitFor('the status', async () => (await states(lab, user)) === 'blocked,blocked');
    const leaked = await countAtRouter(lab, 'iifname { "wifi0-net", "cell0-net" } meta l4proto { tcp, udp }');
    const held = fetchBytes(socket, 200_000);
    await expect(lab.download(1000, { timeoutMs: 300 })).rejects.toThrow(/silent|SOCKS/);
    expect((await lab.status(user)).notices.map(({ id }) => id)).toContain('firewall wifi0');
    expect(await leaked()).toBe(0);
    await lab.laptop.nft('delete table inet host');
    expect((await held).bytes).toBe(200_000);
  }),
);

test('a rule against one server or port holds by way of a converter, and so do routes that refuse', () =>
  withLab({}, async (lab) => {
    await lab.startAll();
    const open = await lab.dial({ port: PORTS.echo });
    await firewall(lab, `tcp dport { ${PORTS.greeting}, ${PORTS.echo} } reject with tcp reset`);
    const closed = once(open.resume(), 'error');
    const talking = setInterval(() => open.write('?'), 20);
    expect(await closed.finally(() => clearInterval(talking))).toMatchObject([{ code: /ECONNRESET|EPIPE/ }]);
    await expect(lab.dial({ port: PORTS.greeting })).rejects.toMatchObject({ code: 5 });
    expect((await lab.download(1000)).peer).toBe(CONVERTER);

    await lab.laptop.run(`ip route add prohibit ${ORIGIN}; ip -6 rule add to ${ORIGIN6} unreachable`);
    for (const address of [ORIGIN, ORIGIN6]) {
      const refusal = () =>
        lab.dial({ address }).then(
          () => undefined,
          (error: { code: number }) => error.code,
        );
      expect(await waitFor('the refusal', refusal)).toBe(3);
    }
    await lab.laptop.run(`ip route replace ${ORIGIN} via ${LINKS.cell0.net4}1`);
    await waitFor('the route to be followed', async () => (await lab.download(1000)).peer === LINKS.cell0.nat);

    await lab.laptop.run('ip route flush default; ip -6 route flush default');
    await waitFor('the links to be down', async () => (await states(lab)) === 'down,down');
  }));

test("a converter's own firewall holds for its clients", () =>
  withLab({}, async (lab) => {
    await firewall(lab, `tcp dport ${PORTS.greeting} drop`, lab.converter);
    await lab.startAll({ rules: [{ network: ORIGIN, route: 'converter' }] });
    await expect(lab.dial({ port: PORTS.greeting })).rejects.toThrow('SOCKS');
    expect((await lab.download(1000)).peer).toBe(CONVERTER);
  }));

test("under capture, wg-quick's rules take everything but the VPN's own connection, which stays up", () =>
  withLab({}, async (lab) => {
    const server = '203.0.113.9';
    await lab.origin.run(`ip address add ${server}/24 dev eth0`);
    await Promise.all([addTunnel(lab, 'office'), lab.startAll({ capture: true })]);
    const [client, other] = await Promise.all([
      lab.dial({ address: server, socks: false }),
      lab.dial({ socks: false }),
    ]);
    expect((await fetchBytes(client, 1000)).peer).toBe(CONVERTER);
    const ended = once(other.resume(), 'error');
    await lab.laptop.run(`ip route add ${server} via ${LINKS.wifi0.net4}1; ip route add default dev office table 51820
      ip rule add not fwmark 51820 table 51820; ip rule add table main suppress_prefixlength 0`);
    expect(await ended).toMatchObject([{ code: 'ECONNRESET' }]);
    expect((await fetchBytes(client, 1000)).bytes).toBe(1000);
    for (const socks of [true, false]) expect((await lab.download(1000, { socks })).peer).toBe(TUNNEL_ADDRESS);
  }));

test("a guest behind the converter's NAT loses none of the converter's ports", () =>
  withLab({}, async (lab) => {
    const guest = await lab.addMachine('guest');
    await lab.converter.run(`ip link add guests type veth peer name eth0 netns ${guest.pid}; ip link set guests up
      ip address add 172.17.0.1/24 dev guests; echo 1 > /proc/sys/net/ipv4/ip_forward`);
    await lab.converter.nft(`table ip guests {
      chain out { type nat hook postrouting priority 100; iifname guests masquerade; }; }`);
    await guest.run(`ip link set eth0 up; ip address add 172.17.0.2/24 dev eth0; ip route add default via 172.17.0.1
      echo 61000 65535 > /proc/sys/net/ipv4/ip_local_port_range`);
    await lab.startAll({ links: { cell0: { use: 'off' } } });
    // Enough on each side that some would pick the same port.
    const dialMany = (target: object) => Promise.all(Array.from({ length: 80 }, () => lab.dial(target)));
    const sockets = [
      ...(await dialMany({})),
      ...(await dialMany({ machine: guest, socks: false })),
      ...(await dialMany({})),
    ];
    const peers = await Promise.all(sockets.map(async (socket) => (await fetchBytes(socket, 100)).peer));
    expect(new Set(peers)).toEqual(new Set([CONVERTER]));
  }));
