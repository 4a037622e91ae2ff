// A call between two real browsers, judged by their own statistics.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { QUIET_CHROMIUM } from '../support/chromium.ts';
import { needs } from '../support/needs.ts';
import { CONVERTER, type Lab, waitFor, withLab } from './harness/index.ts';

needs('lab', 'chromium');

const PAGE = readFileSync(new URL('webrtc-call.html', import.meta.url));

interface Report {
  state: string;
  audioPackets: number;
  videoFrames: number;
  lost: number;
  remotePort: number;
}

/** Serves the page, passes on the offer and the answer, and keeps each browser's latest statistics. */
function serveCall(lab: Lab) {
  const posted = new Map<string, string>();
  const server = createServer(async (request, response) => {
    const { pathname } = new URL(request.url!, 'http://origin');
    if (request.method === 'POST') posted.set(pathname, Buffer.concat(await request.toArray()).toString());
    response.setHeader('Content-Type', 'text/html').end(pathname === '/' ? PAGE : (posted.get(pathname) ?? ''));
  });
  // Each on its own loopback, which browsers trust with a camera, and which no cut link interrupts.
  for (const machine of [lab.laptop, lab.origin]) machine.listen(8001, (socket) => server.emit('connection', socket));
  return (role: string) => JSON.parse(posted.get(`/report/${role}`) ?? '{}') as Report;
}

test('a WebRTC call goes on across the loss of either link', () =>
  withLab({}, async (lab) => {
    await Promise.all([lab.startConverter(), lab.startAgent({ capture: true })]);
    await waitFor('the converter', async () => (await lab.status()).state === 'bonded');
    const reportOf = serveCall(lab);
    const ends = { caller: lab.laptop, callee: lab.origin };
    for (const [role, machine] of Object.entries(ends)) {
      const media = ['--use-fake-device-for-media-stream', '--use-fake-ui-for-media-stream'];
      const profile = `--user-data-dir=${join(lab.directory, role)}`;
      const flags = ['--headless', '--no-sandbox', '--no-proxy-server', ...QUIET_CHROMIUM, ...media, profile];
      machine.spawn(['chromium', ...flags, '--remote-debugging-port=0', `http://localhost:8001/?${role}`]);
    }
    const reports = () => Object.keys(ends).map(reportOf);
    /** Two more seconds of sound, and pictures with it, at both ends. */
    const talk = async () => {
      const before = reports();
      const advanced = ({ audioPackets, videoFrames }: Report, at: number) =>
        audioPackets > before[at]!.audioPackets + 100 && videoFrames > before[at]!.videoFrames + 5;
      await waitFor('the call to go on', () => reports().every(advanced), 60_000);
    };
    await waitFor('the call to start', () => reports().every(({ videoFrames }) => videoFrames > 0), 120_000);
    const started = reports();
    // Chromium hides the address that a caller comes from, but not the port.
    expect(await lab.converter.run(`ss -Hlun sport = ${started[1]!.remotePort}`)).toContain(CONVERTER);

    await lab.cut('wifi0');
    await talk();
    await lab.restore('wifi0');
    await waitFor('WiFi to carry the call again', async () =>
      (await lab.status()).flows!.some(({ paths }) => paths.filter(({ state }) => state === 'active').length === 2),
    );
    await lab.cut('cell0');
    await talk();
    for (const [at, { state, lost, remotePort }] of reports().entries()) {
      expect({ state, remotePort }).toEqual({ state: 'connected', remotePort: started[at]!.remotePort });
      expect(lost).toBeLessThan(started[at]!.lost + 10);
    }
  }));
