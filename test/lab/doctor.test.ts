// Each fault is real, and the doctor must name it first and once.
import { expect, test } from 'vitest';
import type { Finding } from '../../src/control/status.ts';
import { needs } from '../support/needs.ts';
import { CONVERTER, CONVERTER_CONFIG, type Lab, LINKS, NOBODY, waitFor, withLab } from './harness/index.ts';

needs('lab');

const IPV4_ONLY = { listen: CONVERTER_CONFIG.listen.slice(0, 1) };
const USER = { uid: NOBODY };

/** The one finding that is not in order, which must be the first. */
async function cause(lab: Lab, exitStatus = 1): Promise<string> {
  const doctor = lab.plait(['doctor', '--json']);
  const status = await doctor.exited;
  const findings = JSON.parse(doctor.stdout) as Finding[];
  expect(findings.filter(({ result }) => result === 'failed' || result === 'warning')).toEqual([findings[0]]);
  expect(status).toBe(exitStatus);
  const { subject, text, remedy } = findings[0]!;
  return `${subject}: ${text} ${remedy}`;
}

test('UDP is closed while TCP is open', () =>
  withLab({}, async (lab) => {
    await lab.middlebox('udp dport 5124 drop');
    const [agent] = await Promise.all([lab.startAgent({}, USER), lab.startConverter(IPV4_ONLY)]);
    expect(await cause(lab)).toMatch(/5124: Its TCP port is open, but UDP port 5124 is closed.*sudo plait setup/);

    await agent.stop();
    await lab.startAgent();
    expect(await cause(lab, 0)).toContain('UDP port 5124 is closed');
  }));

test('one network lets no UDP through, or the laptop filters a link out', () =>
  withLab({}, async (lab) => {
    await Promise.all([lab.startAgent({}, USER), lab.startConverter(IPV4_ONLY)]);
    await lab.middlebox('iifname "wifi0-net" udp dport 5124 drop');
    expect(await cause(lab)).toMatch(/^wifi0: Its network lets TCP through .* but no UDP/);

    await lab.clearMiddleboxes();
    await lab.laptop.run('echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter');
    const said = await cause(lab);
    expect(said).toMatch(/^cell0: .*rp_filter setting is strict/);
    expect(said).not.toContain('signal');

    await lab.laptop.run(/"sudo (sysctl [^"]+)"/.exec(said)![1]!);
    expect(await lab.cli(['doctor'])).toMatch(/ok +cell0/);
  }));

test('only the management port is open, and later the laptop is revoked', () =>
  withLab({}, async (lab) => {
    const admin = (...words: string[]) => lab.cli(['admin', ...words], { machine: lab.converter });
    await lab.middlebox('meta l4proto { tcp, udp } th dport 5124 drop');
    await Promise.all([
      lab.startAgent({ converters: undefined }),
      lab.startConverter({ ...IPV4_ONLY, clients: undefined, management: { port: 5125 } }),
    ]);
    await lab.cli(['join', (await admin('invite', 'laptop')).trim().split('\n').at(-1)!]);
    expect(await cause(lab)).toMatch(/Only its management port, 5125, is open.*Open port 5124 for both TCP and UDP/);

    await lab.clearMiddleboxes();
    await admin('revoke', 'laptop');
    await waitFor('the news', async () => (await lab.status()).enrolment?.state === 'revoked');
    expect(await cause(lab)).toMatch(/^enrolment: .* has revoked this laptop.*new invitation/);
  }));

test("the converter's name does not resolve", () =>
  withLab({}, async (lab) => {
    await lab.laptop.overlayFile('/etc/resolv.conf', 'nameserver 127.0.0.1\n');
    await lab.startAgent({ converters: [{ address: 'converter.example' }] });
    expect(await cause(lab)).toMatch(/^converter.example:5124: Its name does not resolve/);
  }));

test('both ends show an address that the converter does not serve', () =>
  withLab({}, async (lab) => {
    const allowing = (network: string) => lab.startConverter({ ...IPV4_ONLY, clients: { allow: [network] } });
    const [converter] = await Promise.all([allowing('192.0.2.0/24'), lab.startAgent({}, USER)]);
    expect(await cause(lab)).toContain(`${CONVERTER}:5124 does not serve this laptop, which it sees at 198.18.`);
    expect(converter.output).toMatch(/Refused 198\.18\.\d\.1: it is not enrolled/);

    await converter.stop();
    await allowing(LINKS.wifi0.nat);
    expect(await cause(lab)).toMatch(new RegExp(`^cell0: .* does not serve this link's address, ${LINKS.cell0.nat}`));
    expect(await lab.cli(['status'], { machine: lab.converter })).toContain(LINKS.cell0.nat);
  }));

test("a converter's public address in `listen` is explained", () =>
  withLab({}, async (lab) => {
    await expect(lab.startConverter({ listen: [{ address: '192.0.2.7' }] })).rejects.toThrow(
      `{ "address": "${CONVERTER}", "publicAddress": "192.0.2.7" }`,
    );
  }));
