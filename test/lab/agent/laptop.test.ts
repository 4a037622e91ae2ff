// The agent on a real kernel. Timing is judged in the simulator; these show that the real parts fit together.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../../support/needs.ts';
import { AGENT_CONFIG, CONVERT_PORT, CONVERTER, fetchBytes, type Lab, LINKS, NOBODY } from '../harness/index.ts';
import { ORIGIN, ORIGIN6, PORTS, waitFor, withLab } from '../harness/index.ts';
import { serveNames } from './name-server.ts';

needs('lab');

async function link(lab: Lab, name: string, options = {}) {
  return (await lab.status(options)).links.find((candidate) => candidate.name === name)!;
}

test('converters are found by SRV, and names resolve with the preferred link dead', () =>
  withLab({}, async (lab) => {
    const askers = serveNames(lab.origin, {
      '_convert._tcp.example.org': { target: 'convert.example.org', port: CONVERT_PORT },
      'convert.example.org': CONVERTER,
      'one.example.org': ORIGIN,
      'two.example.org': ORIGIN,
    });
    await lab.laptop.overlayFile('/etc/resolv.conf', `nameserver ${ORIGIN}\noptions timeout:1 attempts:1\n`);
    await lab.startAll({ converters: [{ srv: 'example.org' }] });
    expect((await lab.download(1000, { address: 'one.example.org' })).peer).toBe(CONVERTER);
    await expect(lab.dial({ address: 'none.example.org' })).rejects.toMatchObject({ code: 4 });
    await lab.cut('wifi0');
    expect((await lab.download(1000, { address: 'two.example.org' })).peer).toBe(CONVERTER);
    expect(askers.at(-1)).toBe(LINKS.cell0.nat);
  }));

test('a connection outlives a silent link, a new address, no link at all, and a change of settings', () =>
  withLab({}, async (lab) => {
    await lab.startAll({ mode: 'failover' });
    const socket = await lab.dial();
    const fetch = async () => expect((await fetchBytes(socket, 200_000)).bytes).toBe(200_000);
    await fetch();
    await lab.cut('wifi0');
    await fetch();
    await lab.restore('wifi0');

    await Promise.all([lab.linkDown('wifi0'), lab.linkDown('cell0')]);
    await waitFor('the agent to be offline', async () => (await lab.status()).state === 'offline');
    await lab.laptop.run(`ip -4 address flush dev wifi0; ip link set wifi0 up
      ip address add ${LINKS.wifi0.net4}77/24 dev wifi0; ip route add default via ${LINKS.wifi0.net4}1`);
    await fetch();

    const config = { ...AGENT_CONFIG, socks: { listen: '127.0.0.1:1081' } };
    writeFileSync(join(lab.directory, 'laptop-agent.json'), JSON.stringify(config));
    await lab.cli(['config', 'reload']);
    await waitFor('the proxy to move', async () => (await lab.status()).proxy.address === '127.0.0.1:1081');
    await fetch();
  }));

test('an ordinary user captures through the helper, bonds over UDP without it, and pauses for a VPN', () =>
  withLab({}, async (lab) => {
    const user = { uid: NOBODY };
    const [helper] = await Promise.all([lab.startHelper(), lab.startConverter(), lab.startOrigin()]);
    await lab.startAgent({ capture: true }, user);
    expect((await lab.download(200_000, { socks: false })).peer).toBe(CONVERTER);
    expect((await lab.download(200_000, { socks: false, address: ORIGIN6 })).peer).toBe('2001:db8:c::2');
    await expect(lab.dial({ socks: false, port: PORTS.closed })).rejects.toMatchObject({ code: 'ECONNREFUSED' });

    const socket = await lab.dial();
    await fetchBytes(socket, 200_000);
    await helper.stop('SIGKILL');
    expect((await fetchBytes(socket, 200_000)).bytes).toBe(200_000);
    expect((await lab.download(1000, { socks: false })).peer).toBe(LINKS.wifi0.nat);
    await lab.startHelper();
    await waitFor('capture to return', async () => (await lab.status(user)).capture);
    expect((await lab.download(1000, { socks: false })).peer).toBe(CONVERTER);

    await lab.laptop.run(`ip tuntap add tun0 mode tun; ip address add 10.8.0.2/24 dev tun0; ip link set tun0 up`);
    await lab.laptop.run('ip route add 0.0.0.0/1 dev tun0; ip route add 128.0.0.0/1 dev tun0');
    await waitFor('the pause', async () => (await lab.status(user)).paused?.by === 'vpn');
    await lab.laptop.run('ip link del tun0');
    await waitFor('the bond', async () => (await lab.download(1000)).peer === CONVERTER);
  }));

test('with no converter and no root it still serves, keeps to its caps, and counts across a crash', () =>
  withLab({}, async (lab) => {
    const user = { uid: NOBODY };
    const config = { converters: [], links: { wifi0: { caps: { daily: '1 MB' } }, cell0: { kind: 'cellular' } } };
    const [agent] = await Promise.all([lab.startAgent(config, user), lab.startOrigin()]);
    await lab.upload(100_000);
    expect((await lab.download(1000)).peer).toBe(LINKS.wifi0.nat);
    await expect(lab.download(1e12)).rejects.toThrow(/ECONNRESET|closed after/);
    await waitFor('the count to be saved', () =>
      /"bytes": \d{7}/.test(readFileSync(join(lab.home(), 'usage.json'), 'utf8')),
    );
    await agent.stop('SIGKILL');
    await lab.startAgent(config, user);
    expect((await link(lab, 'wifi0', user)).state).toBe('capped');
    expect((await lab.download(1000)).peer).toBe(LINKS.cell0.nat);
  }));

test('the doctor names a captive portal, whose page is reached over its link', () =>
  withLab({}, async (lab) => {
    const page = '192.0.2.80';
    const visitors: string[] = [];
    lab.net.listen(8000, (socket) =>
      socket.once('data', (request) => {
        if (request.includes('GET /login')) visitors.push(socket.remoteAddress!);
        socket.end(`HTTP/1.1 302 Found\r\nLocation: http://${page}/login\r\n\r\n`);
      }),
    );
    await lab.net.nft(`table inet portal { chain intercept { type nat hook prerouting priority -100;
      iifname "wifi0-net" tcp dport 80 redirect to :8000; }; }`);
    await lab.middlebox('iifname "wifi0-net" drop');
    await lab.startAll();
    await waitFor('the portal', async () => (await link(lab, 'wifi0')).state === 'portal');
    (await lab.dial({ address: page })).end('GET /login HTTP/1.0\r\n\r\n');
    expect(await waitFor('the visit', () => visitors[0])).toContain(`${LINKS.wifi0.net4}2`);
    await expect(lab.cli(['doctor'])).rejects.toThrow(`Open http://${page}/login in a browser.`);

    await lab.clearMiddleboxes();
    await waitFor('the link', async () => (await link(lab, 'wifi0')).state === 'up');
  }));

test('an agent that started before the helper begins to capture when the helper comes', () =>
  withLab({}, async (lab) => {
    await lab.startAgent({ capture: true, converters: [] }, { uid: NOBODY });
    await lab.startHelper();
    await waitFor('capture', async () => (await lab.status({ uid: NOBODY })).capture);
    expect((await lab.status({ uid: NOBODY })).helper.state).toBe('helper');
  }));
