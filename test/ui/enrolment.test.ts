// Joining and leaving in the page, with a real agent and a real converter in the lab.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { CONVERTER, type Lab, withLab } from '../lab/harness/index.ts';
import { needs } from '../support/needs.ts';
import { launchBrowser, newPage, WAIT_LIMIT } from './support/browser.ts';

needs('lab', 'chromium');

/** The dashboard is on the laptop's loopback, so its port is forwarded as `ssh -L` would. */
async function forwardedDashboard(lab: Lab) {
  const url = new URL((await lab.cli(['ui', '--no-open'])).trim());
  const remote = { address: url.hostname, port: Number(url.port) };
  const server = createServer((near) => {
    near.on('error', () => {});
    lab.laptop.connect(remote).then(
      (far) => pipeline(near, far, near, () => {}),
      () => near.destroy(),
    );
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  url.port = String((server.address() as AddressInfo).port);
  return url.href;
}

test('the user previews an invitation, joins, sees the locks, and leaves', () =>
  withLab({}, async (lab) => {
    const admin = (...args: string[]) => lab.cli(['admin', ...args], { machine: lab.converter });
    const deviceStates = async () =>
      (JSON.parse(await admin('devices', '--json')).devices as { state: string }[]).map(({ state }) => state);
    await lab.startAll({ converters: undefined }, { clients: undefined, management: {} });
    const policy = join(lab.directory, 'policy.json');
    writeFileSync(policy, '{ "mode": "redundant" }');
    await admin('push', policy);
    const invitation = (await admin('invite', 'travel-laptop')).trim().split('\n').at(-1)!;

    const browser = await launchBrowser();
    onTestFinished(() => browser.close());
    const page = await newPage(browser);
    await page.goto(await forwardedDashboard(lab));
    const click = (name: string) => page.getByRole('button', { name, exact: true }).click();
    const dialog = page.getByRole('dialog');

    await click('Use an invitation');
    await dialog.getByRole('textbox').fill(invitation.slice(0, 30));
    await click('Continue');
    await dialog.getByRole('alert').waitFor();
    await dialog.getByRole('textbox').fill(invitation);
    await click('Continue');
    await dialog.getByText('travel-laptop').waitFor();
    const shown = await dialog.innerText();
    expect(shown).toContain(CONVERTER);
    expect(shown).toMatch(/Settings it locks now\s+mode/);
    expect((await lab.status()).enrolment).toBeUndefined();

    await click('Trust and join');
    await dialog.getByRole('radio', { name: 'Only those that I point' }).check();
    expect(await dialog.innerText()).not.toContain('cellular data');
    await click('Start');
    await dialog.getByText('Plait is ready').waitFor();
    await click('Done');
    await page.getByRole('radio', { name: 'Redundant', checked: true, disabled: true }).waitFor();
    expect(shown).toContain((await lab.status()).enrolment!.fingerprint);
    expect((await lab.download(100_000)).peer).toBe(CONVERTER);

    await page.getByRole('link', { name: 'Settings' }).click();
    await page.getByText('Connected', { exact: true }).waitFor();
    await click('Leave…');
    await click('Leave');
    await page.getByRole('button', { name: 'Use an invitation' }).waitFor();
    await expect.poll(deviceStates, WAIT_LIMIT).toEqual(['left']);
    expect(await lab.status()).toMatchObject({ mode: 'bond', locked: [] });
  }));
