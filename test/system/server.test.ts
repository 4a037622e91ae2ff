// One server's life with the Debian package. Its laptop is the lab's.
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import {
  CONVERTER,
  CONVERTER6,
  CONVERTER_CONFIG,
  Lab,
  LINK_NAMES,
  ORIGIN6,
  type Program,
} from '../lab/harness/index.ts';
import { fetchBytes, waitFor } from '../lab/harness/index.ts';
import { install, journal, traces } from './debian.ts';
import { Guest } from './guest.ts';

let lab: Lab;
let guest: Guest;
let agent: Program;

beforeAll(async () => {
  lab = await Lab.create();
  const [router, router6] = [CONVERTER, CONVERTER6].map((address) => address.replace(/2$/, '1'));
  const cable = { name: 'converter', addresses: [`${router}/24`, `${router6}/64`], device: 'virtio-net' };
  [guest] = await Promise.all([Guest.boot(lab, 'server', [cable]), lab.startOrigin()]);
  await guest.run(`nmcli connection add type ethernet con-name wan ip4 ${CONVERTER}/24 gw4 ${router} \
    ip6 ${CONVERTER6}/64 gw6 ${router6}; nmcli --wait 300 connection up wan; ufw --force enable`);
});
beforeEach(({ onTestFailed }) => onTestFailed(async () => console.error(await journal(guest), lab.transcript())));
afterAll(() => lab.close());

/** The lab's addresses are those kept for documentation, which a converter refuses by default. */
const ALLOW_ORIGIN = `sed -i '1a "destinations": ${JSON.stringify(CONVERTER_CONFIG.destinations)},' /etc/plait/converter.json`;

async function enrol(instance: string, printed: string) {
  await lab.cli(['join', '--yes', /plait:\/\/join\/\S+/.exec(printed)![0]], { instance });
  agent = await lab.startAgent({ converters: undefined, transport: 'tun', withoutConverter: 'block' }, { instance });
}

/** A converter that is emulated can be late enough to be taken for absent, so a dial is tried again. */
const dial = (address?: string) => waitFor('the converter', () => lab.dial({ address, timeoutMs: 120_000 }), 600_000);

async function expectBonded() {
  const [socket, before] = [await dial(), lab.carried()];
  const onBoth = () => LINK_NAMES.every((name) => lab.carried()[name] > before[name] + 200_000);
  expect((await fetchBytes(socket, 2 ** 30, { until: onBoth })).peer).toBe(CONVERTER);
  expect(onBoth()).toBe(true);
  socket.destroy();
  expect((await fetchBytes(await dial(ORIGIN6), 1000)).peer).toBe(CONVERTER6);
}

test('"plait admin init" starts the service, and the ports that it names are enough', async () => {
  await install(guest, 'plait');
  const printed = await guest.run('plait admin init first');
  for (const [, protocol, port] of printed.matchAll(/^ +(TCP|UDP) (\d+)/gm)) {
    await guest.run(`ufw allow ${port}/${protocol!.toLowerCase()}`);
  }
  await guest.run(`${ALLOW_ORIGIN}; systemctl reload plait-converter`);
  await enrol('first', printed);
  await expectBonded();
  expect(await guest.run('ps -o uid= $(systemctl show --value -p MainPID plait-converter)')).not.toBe('0');
});

test('it serves encrypted UDP too, also after a reload of the firewall', async () => {
  await agent.stop();
  agent = await lab.startAgent(
    { converters: undefined, transport: 'udp', withoutConverter: 'block' },
    { instance: 'first' },
  );
  await expectBonded();
  await guest.run('ufw reload');
  await expectBonded();
});

test('it comes back after SIGKILL, and after a reboot', async () => {
  await guest.run('systemctl kill --signal=KILL plait-converter');
  await expectBonded();
  await guest.reboot();
  await expectBonded();
  expect(await guest.run('plait admin devices')).toContain('first');
});

test('a purge leaves nothing', async () => {
  await agent.stop();
  await guest.run('apt-get purge -y plait');
  expect(await traces(guest)).toBe('');
});

test('an upgrade from the release keeps the keys and the devices, and runs the new code', async () => {
  await install(guest, 'nodejs', 'released');
  // The release's unit needs libnss-systemd, or else a HOME.
  await guest.run(`plait admin init --config /etc/plait/converter.json; ${ALLOW_ORIGIN}; systemctl set-environment HOME=/
    systemctl enable --now plait-converter; systemctl unset-environment HOME`);
  await expect.poll(() => guest.run('journalctl -u plait-converter -n 1 -o cat')).toContain('converter ready');
  await enrol('early', await guest.run('plait admin invite early'));
  await expectBonded();

  await install(guest, 'plait');
  await guest.run('apt-get purge -y nodejs');
  await expectBonded();
  const program = 'readlink /proc/$(systemctl show --value -p MainPID plait-converter)/exe';
  expect(await guest.run(program)).toBe('/usr/lib/plait/bin/node');
  await guest.run('apt-get purge -y plait');
  expect(await traces(guest)).toBe('');
});
