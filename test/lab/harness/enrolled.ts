// What every way of running the agent must do: enrol, then download and call under encryption.
import { expect } from 'vitest';
import { CONVERTER, LINK_NAMES, ORIGIN, SOCKS } from './addresses.ts';
import type { Lab } from './lab.ts';
import { fetchBytes, readBytes } from './traffic.ts';
import { waitFor } from './wait.ts';
import type { Status } from '../../../src/control/status.ts';

const CALL = { port: 5004, packetMs: 20 };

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

/** A call through the proxy uses both links and outlives WiFi. The far end sees one sender, and nothing comes twice. */
export async function expectCall(lab: Lab, status: () => Promise<Status>): Promise<void> {
  const senders = new Set<string>();
  const farEnd = lab.origin.udp({ address: ORIGIN, port: CALL.port });
  farEnd.on('message', (packet, { address, port }) => {
    senders.add(`${address}:${port}`);
    farEnd.send(packet, port, address);
  });

  const association = await lab.laptop.connect(SOCKS);
  association.write(Buffer.of(5, 1, 0, 5, 3, 0, 1, 0, 0, 0, 0, 0, 0));
  const relayPort = (await readBytes(association, 12)).readUInt16BE(10);
  const header = Buffer.of(0, 0, 0, 1, ...ORIGIN.split('.').map(Number), CALL.port >> 8, CALL.port & 0xff);
  const sent: string[] = [];
  const heard: string[] = [];
  const phone = lab.laptop.udp().on('message', (packet) => heard.push(String(packet.subarray(header.length))));
  const talking = setInterval(() => {
    sent.push(`${sent.length} `.padEnd(160, 'voice '));
    phone.send([header, sent.at(-1)!], relayPort, SOCKS.address);
  }, CALL.packetMs);

  try {
    const carriers = async () => {
      const paths = ((await status()).flows ?? []).flatMap((flow) => flow.paths);
      return new Set(paths.filter(({ bytesIn }) => bytesIn > 0).map(({ link }) => link));
    };
    await expect.poll(carriers, { timeout: 90_000, interval: 200 }).toEqual(new Set(LINK_NAMES));
    await lab.cut('wifi0');
    const cutAt = sent.length;
    await waitFor('the call to go on', () => heard.filter((packet) => parseInt(packet, 10) >= cutAt).length >= 25);
  } finally {
    clearInterval(talking);
    association.destroy();
  }
  expect(heard.filter((packet) => !sent.includes(packet))).toEqual([]);
  expect(new Set(heard).size).toBe(heard.length);
  expect([...senders]).toEqual([expect.stringContaining(`${CONVERTER}:`)]);
}
