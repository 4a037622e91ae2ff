// Every view and state of the built page, from sample statuses. PLAIT_SCREENSHOTS names a directory for pictures.
import { join } from 'node:path';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { settingsSchema } from '../../src/config/settings.ts';
import { agentApi, type AgentHandlers } from '../../src/control/api.ts';
import { startDashboard } from '../../src/control/dashboard.ts';
import { createDispatch } from '../../src/control/rpc.ts';
import type { Status } from '../../src/control/status.ts';
import { needs } from '../support/needs.ts';
import { accessibilityFaults, launchBrowser, newPage, WAIT_LIMIT } from './support/browser.ts';
import { NOW, SAMPLE_EVENTS, sampleCellular, sampleConnection, sampleLink, sampleStatus } from './support/samples.ts';

const ready = needs('chromium');
let browser: Browser;
beforeAll(async () => {
  if (ready) browser = await launchBrowser();
});
afterAll(() => browser?.close());

const SETTINGS = settingsSchema.parse({
  converters: [{ address: 'converter.example.org' }, { srv: 'example.net' }],
  links: { wwan0: { caps: { monthly: '10 GB' } } },
  rules: [
    { domain: 'bank.example', route: 'direct' },
    { network: '203.0.113.0/24', port: '8000-8099', route: 'block' },
  ],
});
const PREVIEW = {
  converter: 'Example Office',
  address: 'converter.example.org:5125',
  fingerprint: '3f9a 17c2 88d0 4be1 a6f3 0c55 9e27 d4b8',
  device: 'travel-laptop',
  expires: new Date(NOW + 864e5).toISOString(),
  managedSettings: ['mode', 'rules'],
};
const ENROLMENT = { ...PREVIEW, state: 'connected' as const, policy: 7, secrets: 'keychain' as const, notices: [] };
const connections = (count: number) => Array.from({ length: count }, (_, index) => sampleConnection(index + 1));

async function open(changes: Partial<Status> = {}, overrides: Partial<AgentHandlers> = {}) {
  const agent = { status: sampleStatus(changes), calls: [] as unknown[] };
  const handlers: Partial<AgentHandlers> = {
    status: () => agent.status,
    events: ({ after }) => SAMPLE_EVENTS.filter(({ id }) => id > after),
    getSettings: () => ({ settings: SETTINGS, origins: [] }),
    previewInvitation: () => PREVIEW,
    join: () => (agent.status = { ...agent.status, enrolment: ENROLMENT }).enrolment,
    leave: () => void (agent.status = { ...agent.status, enrolment: undefined }),
    setLink: () => Promise.reject(new Error('The agent refused.')),
    speedTest: () => [
      { link: 'wlan0', downMbps: 46.2, rttMs: 21, bytes: 17e6 },
      { link: 'wwan0', downMbps: 27.9, rttMs: 48, bytes: 10e6 },
      { downMbps: 71.5, bytes: 27e6 },
    ],
    doctor: () => [
      { subject: 'wlan0', result: 'ok', text: 'Reaches the converter with MPTCP in 21 ms.' },
      { subject: 'wwan0', result: 'failed', text: 'Passes nothing.', remedy: 'Check the signal and the data plan.' },
      { subject: 'Capture', result: 'skipped', text: 'It is off.' },
    ],
  };
  const dispatch = createDispatch(agentApi, { ...handlers, ...overrides } as AgentHandlers);
  const dashboard = await startDashboard((name, params) => (agent.calls.push(name), dispatch(name, params)));
  onTestFinished(() => dashboard.close());
  const page = await newPage(browser, { locale: 'en-GB', timezoneId: 'UTC' });
  await page.goto(dashboard.url);
  return { page, agent, dashboard };
}

const go = (page: Page, view: string) => page.evaluate(`location.hash = '${view}'`);
const click = (page: Page, name: string) => page.getByRole('button', { name, exact: true }).click();
const see = (page: Page, text: string | RegExp) => page.getByRole('main').getByText(text).last().waitFor();

/** Each theme is checked at one size, and pictured at both. */
async function inspect(page: Page, name: string) {
  const pictures = process.env.PLAIT_SCREENSHOTS;
  const looks = [
    ['dark', 400, 680],
    ...(pictures
      ? ([
          ['light', 400, 680],
          ['dark', 1080, 760],
        ] as const)
      : []),
    ['light', 1080, 760],
  ] as const;
  for (const [colorScheme, width, height] of looks) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height });
    expect.soft(await accessibilityFaults(page), `${name}, ${colorScheme}`).toEqual([]);
    const overflow = 'document.querySelector("main").scrollWidth - document.querySelector("main").clientWidth';
    expect.soft(await page.evaluate(overflow), `${name} is wider than ${width}`).toBe(0);
    if (pictures) await page.screenshot({ path: join(pictures, `${name}-${colorScheme}-${width}.png`) });
  }
}

test('each view is accessible, and fits a small window', async () => {
  const { page } = await open({ connections: connections(30) });
  await see(page, 'Using WiFi and Cellular together');
  await see(page, '3.4 GB of 10 GB');
  await see(page, 'This network strips MPTCP');
  await inspect(page, 'overview');

  await go(page, 'connections');
  await click(page, 'video25.example.org:443');
  await see(page, 'Authentication, Control stream');
  await inspect(page, 'connections');

  await go(page, 'activity');
  await see(page, 'Traffic moved to wwan0');
  await inspect(page, 'activity');

  await go(page, 'speed');
  await click(page, 'Start test');
  await see(page, 'Together, 55% faster than your best link');
  await inspect(page, 'speed');

  await go(page, 'diagnostics');
  await click(page, 'Run check-up');
  await see(page, 'Check the signal');
  await inspect(page, 'diagnostics');

  const sections = { converters: 'In use', links: 'Data caps', rules: 'Add a rule', apps: 'PAC', system: 'TCP-AO' };
  for (const [section, text] of Object.entries(sections)) {
    await go(page, `settings/${section}`);
    await see(page, text);
    await inspect(page, `settings-${section}`);
  }
});

test('links that are unused say why, and locked settings cannot be changed', async () => {
  const { page } = await open({
    state: 'offline',
    links: [
      sampleLink({
        state: 'portal',
        reason: 'This network wants a login.',
        portalUrl: 'http://portal.example/',
        trusted: true,
      }),
      sampleCellular({
        state: 'capped',
        reason: 'It has used its monthly cap.',
        remedy: 'Raise the cap in the settings.',
        usage: { day: 2e8, month: 1e10, monthlyCap: 1e10 },
      }),
    ],
    locked: [['mode'], ['links', 'wwan0', 'use'], ['rules']].map((path) => ({ path, origin: 'pushed', locked: true })),
  });
  await see(page, 'It has used its monthly cap. Raise the cap');
  await see(page, 'Trusted link');
  expect(await page.getByRole('button', { name: 'Log in' }).count()).toBe(1);
  expect(await page.getByRole('radio', { name: 'Failover' }).isDisabled()).toBe(true);
  expect(await page.getByRole('switch', { name: 'Use Cellular' }).isDisabled()).toBe(true);
  await inspect(page, 'trouble');

  await page.getByRole('switch', { name: 'Use WiFi' }).press('Space');
  await page.getByRole('alert').getByText('The agent refused.').waitFor();
  await go(page, 'settings/rules');
  await see(page, 'Set by your administrator');
  expect(await page.getByLabel('Domain of rule 1').isDisabled()).toBe(true);
});

test("joining asks about each service that the administrator's policy would open", async () => {
  const ssh = { setting: 'incoming', endpoint: '127.0.0.1:22' } as const;
  const proxy = { setting: 'socks.listen', endpoint: '0.0.0.0:1080' } as const;
  const waiting = (...awaitingApproval: (typeof ssh | typeof proxy)[]) =>
    (agent.status = { ...agent.status, enrolment: { ...ENROLMENT, awaitingApproval } }).enrolment;
  const approved: unknown[] = [];
  const { page, agent } = await open(
    {},
    { join: () => waiting(ssh, proxy), approve: ({ exposures }) => void (approved.push(...exposures), waiting(proxy)) },
  );
  await go(page, 'settings');
  await click(page, 'Use an invitation');
  await page.getByRole('textbox', { name: 'Invitation' }).fill('plait://join/abc');
  await click(page, 'Continue');
  await click(page, 'Trust and join');
  const dialog = page.getByRole('dialog');
  await dialog.getByText('127.0.0.1:22').waitFor();
  await inspect(page, 'approval');
  await dialog.getByRole('button', { name: 'Allow' }).first().click();
  await dialog.getByText('127.0.0.1:22').waitFor({ state: 'detached' });
  await click(page, 'Done');
  await click(page, 'Later');
  await see(page, '0.0.0.0:1080');
  expect(approved).toEqual([ssh]);
});

test('a first run shows whom the user is about to trust, asks its questions, and tests the links', async () => {
  const patches: unknown[] = [];
  const { page, agent } = await open(
    {
      state: 'direct',
      mode: 'failover',
      converters: [],
      links: [sampleLink({ transport: 'tcp' }), sampleCellular({ transport: 'tcp', transportReason: undefined })],
      helper: { state: 'none' },
      notices: [{ id: 'no-converter', level: 'info', text: 'No converter is configured.' }],
    },
    { updateSettings: ({ patch }) => (patches.push(patch), { settings: SETTINGS, origins: [] }) },
  );
  await see(page, 'sudo plait admin init');
  await page.getByText('Version 1.2.3').waitFor();
  expect((await page.getByRole('main').innerText()).match(/converter/g)).toHaveLength(1);
  await inspect(page, 'first-run');
  await click(page, 'Use an invitation');
  await page.getByRole('textbox', { name: 'Invitation' }).fill('plait://join/abc');
  await page.keyboard.press('Enter');
  await see(page, PREVIEW.fingerprint);
  await inspect(page, 'join');
  expect(agent.calls).not.toContain('join');

  await click(page, 'Trust and join');
  await page.getByRole('radio', { name: 'Always, together with WiFi' }).check();
  await inspect(page, 'questions');
  await click(page, 'Start');
  await see(page, 'Plait is up, on one link: WiFi.');
  await inspect(page, 'tested');
  expect(patches).toEqual([{ mode: 'bond', systemProxy: true, capture: false }]);
  await click(page, 'Done');

  await go(page, 'settings');
  await see(page, 'Version 7');
  await click(page, 'Leave…');
  await click(page, 'Leave');
  await see(page, 'Use an invitation');
});

test('the overview says what encryption protects, and its switch requires it', async () => {
  const patches: unknown[] = [];
  const updateSettings: AgentHandlers['updateSettings'] = ({ patch }) => {
    patches.push(patch);
    return { settings: SETTINGS, origins: [] };
  };
  const text =
    'Only UDP through the converter is encrypted. Networks can see the rest, and the names that you look up.';
  const encryption = { setting: 'auto', available: true, state: 'some', text } as const;
  const { page, agent } = await open({ encryption, enrolment: ENROLMENT }, { updateSettings });
  await see(page, text);
  await page.getByRole('switch', { name: 'Require encryption' }).click();
  await expect.poll(() => patches).toEqual([{ encryption: 'required' }]);

  const blocked = 'Your traffic is blocked until the converter is reached, except the LAN.';
  agent.status = {
    ...agent.status,
    state: 'offline',
    encryption: { ...encryption, setting: 'required', state: 'blocking', text: blocked },
    locked: [{ path: ['encryption'], origin: 'pushed', locked: true }],
  };
  await see(page, 'Blocked until it can be encrypted');
  expect(await page.getByRole('switch', { name: 'Require encryption' }).isDisabled()).toBe(true);
  expect(await page.getByRole('button', { name: 'Pause' }).isDisabled()).toBe(true);
  await inspect(page, 'encryption');
});

test("subflows show the figures of the data's direction", async () => {
  const download = sampleConnection(12);
  const subflows = download.subflows.map((one) => ({ ...one, bytesIn: one.bytesOut, bytesOut: one.bytesIn }));
  const upload = { ...download, id: 13, destination: 'backup.example:22', bytesIn: 2400, bytesOut: 5e8, subflows };
  const { page } = await open({ connections: [download, upload] });
  const columns = page.getByRole('table', { name: 'Subflows' }).getByRole('columnheader');
  await go(page, 'connections');
  await click(page, download.destination);
  await see(page, 'Gaps');
  expect(await columns.allTextContents()).toEqual(['Subflow', 'Received', 'Rate', 'RTT', 'Gaps']);
  await click(page, upload.destination);
  await see(page, 'Resent');
  expect(await columns.allTextContents()).toEqual(['Subflow', 'Sent', 'Rate', 'RTT', 'Window', 'Resent']);
  await inspect(page, 'upload');
});

test('an empty rule is not saved, and a speed test that cannot run says why once', async () => {
  const error = 'The speed test needs a converter. No converter is configured.';
  const speedTest = () => ['wlan0', 'wwan0', undefined].map((link) => ({ link, bytes: 0, error }));
  const { page, agent } = await open({}, { speedTest });
  await go(page, 'settings/rules');
  await click(page, 'Add a rule');
  await click(page, 'Save rules');
  await see(page, 'Row 3 is empty');
  await inspect(page, 'empty-rule');
  expect(agent.calls).not.toContain('updateSettings');

  await go(page, 'speed');
  await click(page, 'Start test');
  await see(page, error);
  expect(await page.getByText(error).count()).toBe(1);
  await inspect(page, 'speed-failed');
});

test('names from the network stay text', async () => {
  const markup = '<img src=x>';
  const { page } = await open({
    links: [sampleLink({ name: markup, kind: 'other', state: 'portal', reason: markup, portalUrl: 'file:///tmp/x' })],
    connections: [{ ...sampleConnection(1), destination: markup }],
  });
  await page.getByRole('heading', { name: markup }).waitFor();
  expect(await page.getByRole('button', { name: 'Log in' }).count()).toBe(0);
  await go(page, 'connections');
  await click(page, markup);
  expect(await page.locator('main img').count()).toBe(0);
});

test('5,000 connections are sorted, filtered and scrolled with only a screenful in the document', async () => {
  const { page } = await open({ connections: connections(5000) });
  await go(page, 'connections');
  await see(page, 'video5000.example.org');
  expect(await page.getByRole('row').count()).toBeLessThan(60);
  await page.locator('.connections').evaluate((list) => list.scrollTo(0, list.scrollHeight));
  await see(page, 'mail1.example.org');
  await page.getByRole('searchbox').fill('BYPASS chat99');
  await see(page, '3 of 5,000 open');
  await click(page, 'Destination');
  expect(await page.locator('td button').allTextContents()).toEqual(
    [99, 994, 999].map((id) => `chat${id}.example.org:443`),
  );
  await page.getByRole('searchbox').fill('nowhere');
  await see(page, 'Nothing matches');
});

test('a hidden page asks nothing, and a page whose agent has gone says what to do', async () => {
  const { page, dashboard } = await open();
  await page.clock.install();
  await page.reload();
  await go(page, 'connections');
  await see(page, 'No connections yet');
  await inspect(page, 'empty');

  await page.evaluate(`
    window.asked = 0;
    const send = fetch;
    window.fetch = (...request) => (asked++, send(...request));
    Object.defineProperty(document, 'hidden', { value: true, configurable: true });
    document.dispatchEvent(new Event('visibilitychange'));`);
  await page.clock.runFor(60_000);
  expect(await page.evaluate('asked')).toBe(0);
  await page.evaluate(`delete document.hidden; document.dispatchEvent(new Event('visibilitychange'))`);
  await expect.poll(() => page.evaluate('asked'), WAIT_LIMIT).toBeGreaterThan(0);

  dashboard.close();
  await see(page, 'then run "plait ui"');
  await inspect(page, 'no-agent');
});
