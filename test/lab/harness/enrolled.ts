// What every way of running the agent must do: enrol, and download under encryption.
import { expect } from 'vitest';
import { CONVERTER, LINK_NAMES } from './addresses.ts';
import type { Lab } from './lab.ts';
import { fetchBytes } from './traffic.ts';
import { waitFor } from './wait.ts';
import type { Status } from '../../../src/control/status.ts';

/** Settings for the agent under test. */
export const ENROLLING = { converters: undefined, encryption: 'required' };

/** Starts the origin and a converter that serves only enrolled devices. Returns an invitation. */
export async function invite(lab: Lab): Promise<string> {
  await Promise.all([lab.startOrigin(), lab.startConverter({ clients: undefined, management: {} })]);
  const printed = await lab.cli(['admin', 'invite', 'laptop'], { machine: lab.converter });
  return printed.trim().split(/\s/).at(-1)!;
}

/** Checks every byte, and that each link carries its part inside an encrypted tunnel. */
export async function expectEncryptedDownload(lab: Lab, status: () => Promise<Status>): Promise<void> {
  const socket = await waitFor('the converter to serve', () => lab.dial({ timeoutMs: 60_000 }), 60_000);
  let done = false;
  const download = fetchBytes(socket, 2 ** 40, { until: () => done });
  const carriers = async () => {
    const subflows = (await status()).connections.at(-1)!.subflows;
    return new Set(subflows.filter(({ encrypted, bytesIn }) => encrypted && bytesIn > 200_000).map(({ link }) => link));
  };
  await Promise.race([
    download,
    expect.poll(carriers, { timeout: 90_000, interval: 200 }).toEqual(new Set(LINK_NAMES)),
  ]);
  done = true;
  expect((await download).peer).toBe(CONVERTER);
  socket.destroy();
}
