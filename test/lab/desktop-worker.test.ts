// The desktop app's agent thread on real devices. The process outlives the thread, so no exit cleans up after it.
import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { agentClient } from '../../src/control/client.ts';
import { resolvePaths } from '../../src/host/paths.ts';
import { needs } from '../support/needs.ts';
import { ENROLLING, expectCall, expectEncryptedDownload, invite } from './harness/enrolled.ts';
import { AGENT_CONFIG, CONVERTER, NOBODY, waitFor, withLab } from './harness/index.ts';

needs('lab');

/** Each line of input starts the thread, or asks it to stop. */
const APP = `
  let worker, runs = 0;
  require('node:readline').createInterface(process.stdin).on('line', () => {
    if (worker) return worker.postMessage('stop');
    const run = ++runs;
    worker = new (require('node:worker_threads').Worker)(process.argv[1], { workerData: {} })
      .on('message', ({ failure }) => console.log(failure ?? 'started ' + run))
      .on('exit', () => ((worker = undefined), console.log('stopped ' + run)));
  });`;

test('the thread carries traffic through the helper, gives everything back, and starts again', () =>
  withLab({}, async (lab) => {
    await Promise.all([lab.startOrigin(), lab.startConverter(), lab.startHelper()]);
    writeFileSync(join(lab.home(), 'agent.json'), JSON.stringify({ ...AGENT_CONFIG, capture: true }));
    await lab.laptop.run(`chown -R ${NOBODY} ${lab.home()}`);
    const before = (await lab.laptop.networkState()).join('\n');
    const options = { uid: NOBODY, env: { PLAIT_HOME: lab.home() } };
    const app = lab.laptop.spawn([process.execPath, '-e', APP, resolve('dist/desktop/worker.js')], options);

    for (const run of [1, 2]) {
      app.child.stdin.write('\n');
      await app.printed(`started ${run}`);
      expect((await lab.download(500_000, { socks: false })).peer).toBe(CONVERTER);
      app.child.stdin.write('\n');
      await app.printed(`stopped ${run}`);
      await waitFor('the network to be as it was', async () => (await lab.laptop.networkState()).join('\n') === before);
    }
    expect(app.running).toBe(true);
  }));

// test/ui/real-app.test.ts asks the same of Electron's own Node.js, where its binary is installed.
test('the thread enrols, then downloads and calls under encryption', () =>
  withLab({ wifi0: { mbit: 10, rttMs: 20 }, cell0: { mbit: 10, rttMs: 20 } }, async (lab) => {
    const invitation = await invite(lab);
    writeFileSync(join(lab.home(), 'agent.json'), JSON.stringify({ ...AGENT_CONFIG, ...ENROLLING }));
    const options = { env: { PLAIT_HOME: lab.home(), PLAIT_KEYCHAIN: 'off' } };
    const app = lab.laptop.spawn([process.execPath, '-e', APP, resolve('dist/desktop/worker.js')], options);
    app.child.stdin.write('\n');
    await app.printed('started 1');
    const agent = agentClient(resolvePaths(lab.home()));
    await agent('join', { invitation });
    await expectEncryptedDownload(lab, () => agent('status'));
    await expectCall(lab, () => agent('status'));
  }));
