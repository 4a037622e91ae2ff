// The built agent on Node.js for Windows, against a Linux converter. `npm run wine-test` runs it, as root.
import { expect, test } from 'vitest';
import { ENROLLING, expectCall, expectEncryptedDownload, invite } from '../lab/harness/enrolled.ts';
import { CONVERTER, LINK_NAMES, waitFor } from '../lab/harness/index.ts';
import { withWindows } from './windows.ts';

test('a download is bonded, and outlives WiFi', () =>
  withWindows(async (windows, lab) => {
    expect(await windows.node('-p', 'process.platform').result()).toMatch(/^win32/);
    await Promise.all([lab.startOrigin(), lab.startConverter()]);
    await windows.startAgent();
    const { links } = await windows.status();
    expect(links.map(({ name }) => name).toSorted()).toEqual(LINK_NAMES.toSorted());

    let received = 0;
    let goal = Infinity;
    const download = lab.download(2 ** 40, { until: (bytes) => (received = bytes) > goal });
    await Promise.race([download, waitFor('both links', () => Math.min(...Object.values(lab.carried())) > 1_000_000)]);
    await lab.cut('wifi0');
    goal = received + 2_000_000;
    expect((await download).peer).toBe(CONVERTER);
    await lab.upload(500_000);

    await lab.restore('wifi0');
    await windows.plait('mode', 'failover');
    expect((await windows.status()).mode).toBe('failover');
    expect(await windows.plait('doctor').catch(String)).toContain(CONVERTER);
  }));

test('the laptop enrols, then downloads and calls under encryption', () =>
  withWindows(async (windows, lab) => {
    const invitation = await invite(lab);
    await windows.startAgent(ENROLLING);
    expect(await windows.plait('join', invitation)).toContain('Joined');
    await expectEncryptedDownload(lab, windows.status);
    await expectCall(lab, windows.status);
  }));
