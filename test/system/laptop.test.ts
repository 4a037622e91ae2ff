// One laptop's life with the Debian package, from its installation to its purge.
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { invite } from '../lab/harness/enrolled.ts';
import { CONVERTER, Lab, LINKS } from '../lab/harness/index.ts';
import { countAtRouter } from '../lab/linux/probe.ts';
import { install, journal, traces } from './debian.ts';
import type { Guest } from './guest.ts';
import { Laptop, PROXY, VPN_SERVER, WIFI } from './laptop.ts';
import { Talk } from './talk.ts';

/** NetworkManager prefers a cable to WiFi, even a phone's. */
const USUAL = LINKS.cell0.nat;

let lab: Lab;
let laptop: Laptop;
let guest: Guest;
let invitation: string;

beforeAll(async () => {
  lab = await Lab.create();
  [invitation, laptop] = await Promise.all([invite(lab), Laptop.boot(lab)]);
  guest = laptop.guest;
});
beforeEach(({ onTestFailed }) => onTestFailed(async () => console.error(await journal(guest), lab.transcript())));
afterAll(() => lab.close());

const linkStates = async () => (await laptop.status()).links.map(({ state }) => state).join();

async function expectBonded(...ways: string[]) {
  for (const way of ways) {
    await expect.poll(() => laptop.seenAs(way)).toBe(CONVERTER);
    // A link that has only just come up may miss a short download. Wrong bytes are never tried again.
    let smallerPart = 0;
    for (let tries = 0; tries < 20 && smallerPart < 200_000; tries++) {
      const before = lab.carried();
      await laptop.download(3_000_000, way);
      const { wifi0, cell0 } = lab.carried();
      smallerPart = Math.min(wifi0 - before.wifi0, cell0 - before.cell0);
    }
    expect(smallerPart).toBeGreaterThanOrEqual(200_000);
  }
}

test('the package installs on stock Debian, and "plait up" needs no privilege', async () => {
  await laptop.online();
  await expect.poll(() => laptop.seenAs()).toBe(USUAL);
  await install(guest, 'plait');
  expect(await laptop.run(`plait up ${invitation}`)).toContain('starts when you log in');
  expect(await laptop.run('systemctl --user is-active plait-agent')).toBe('active');
  await expect.poll(() => laptop.seenAs(PROXY)).toBe(CONVERTER);
});

test('WiFi and the phone are told apart, and the phone is kept in reserve', async () => {
  await expect
    .poll(async () => (await laptop.status()).links)
    .toMatchObject([
      { name: WIFI, kind: 'wifi', metered: false, state: 'up' },
      { kind: 'tethering', metered: true, state: 'standby' },
    ]);
  await guest.run('nmcli connection modify home connection.metered yes');
  await expect.poll(async () => (await laptop.status()).links.every(({ metered }) => metered)).toBe(true);
  await guest.run('nmcli connection modify home connection.metered unknown');
});

test('a download is bonded over UDP by proxy, and with the helper natively under capture', async () => {
  await laptop.run('plait mode bond');
  await expectBonded(PROXY);
  await laptop.run('sudo plait setup; plait up --capture');
  await expectBonded('');
  await expect
    .poll(() => laptop.status())
    .toMatchObject({ helper: { state: 'helper' }, links: [{ transport: 'tun' }, { transport: 'tun' }] });
});

test('a call and a TCP session outlive "nmcli radio wifi off" and a change of access point', async () => {
  const talks = [await Talk.start(lab, laptop, 'udp'), await Talk.start(lab, laptop, 'tcp')] as const;
  const goOn = () => Promise.all(talks.map((talk) => talk.goesOn()));
  await guest.run('nmcli radio wifi off');
  await goOn();
  // The switch reaches every radio of the kernel, and so the access points too.
  await guest.run('nmcli radio wifi on; systemctl restart access-points');
  await laptop.online();
  await guest.run('nmcli --wait 300 connection up cafe');
  await goOn();
  // Now only the new access point can carry them.
  await lab.cut('cell0');
  await goOn();
  await lab.restore('cell0');
  for (const talk of talks) await talk.stop();
  expect([...talks[0].sources]).toEqual([expect.stringContaining(CONVERTER)]);
  await guest.run('nmcli --wait 300 connection up home');
});

test('a WireGuard full tunnel takes everything, and its kill switch holds when the tunnel has gone', async () => {
  const killSwitch = 'OUTPUT ! -o office -m mark ! --mark 51820 -m addrtype ! --dst-type LOCAL -j REJECT';
  await guest.run(`wg-quick up office; iptables -I ${killSwitch}; ip6tables -I ${killSwitch}`);
  await expect.poll(async () => (await laptop.status()).paused?.by).toBe('vpn');
  const leaked = await countAtRouter(
    lab,
    `iifname { "wifi0-net", "cell0-net" } meta l4proto { tcp, udp } th dport != 51820`,
  );
  for (const way of [PROXY, '']) expect(await laptop.seenAs(way)).toBe(VPN_SERVER);

  await guest.run('wg-quick down office');
  await expect.poll(linkStates).toBe('blocked,blocked');
  for (const way of [PROXY, '']) await expect(laptop.seenAs(way)).rejects.toThrow('curl');
  expect(await leaked()).toBe(0);
  await guest.run(`iptables -D ${killSwitch}; ip6tables -D ${killSwitch}`);
  await expectBonded('');
});

test('a TCP session outlives suspend and resume', async () => {
  const talk = await Talk.start(lab, laptop, 'tcp');
  await guest.suspend(20_000);
  await guest.run('systemctl restart access-points');
  await talk.goesOn();
  await talk.stop();
  await expectBonded('');
});

test('after a reboot it bonds again with no command', async () => {
  await guest.reboot();
  await expectBonded(PROXY, '');
});

test('a purge leaves nothing, and the laptop online', async () => {
  await guest.run('apt-get purge -y plait');
  expect(await traces(guest)).toBe('');
  expect(await laptop.seenAs()).toBe(USUAL);
  // What starts it at login is in the user's home, which a package may not touch. It must not fail.
  await laptop.run('systemctl --user start plait-agent');
  expect(await laptop.run('systemctl --user show --value -p ActiveState plait-agent')).toBe('inactive');
});

test('an upgrade from the release keeps the enrolment and the choices, and runs the new code', async () => {
  await laptop.run('rm -r .config .local; systemctl --user daemon-reload');
  await install(guest, 'nodejs', 'released');
  const printed = await lab.cli(['admin', 'invite', 'early'], { machine: lab.converter });
  await laptop.run(`mkdir -p .config/plait; echo {\\"capture\\": true} > .config/plait/agent.json; sudo plait setup
    plait join --yes ${printed.trim().split(/\s/).at(-1)}; systemctl --user enable --now plait-agent`);
  await expect.poll(() => laptop.run('plait mode bond')).toContain('bond');
  await expect.poll(() => laptop.seenAs()).toBe(CONVERTER);

  await install(guest, 'plait');
  await guest.run('apt-get purge -y nodejs');
  await expect
    .poll(() => laptop.status())
    .toMatchObject({ version: expect.any(String), mode: 'bond', capture: true, enrolment: { device: 'early' } });
  await expectBonded('');
  await guest.run('apt-get purge -y plait');
  expect(await traces(guest)).toBe('');
});
