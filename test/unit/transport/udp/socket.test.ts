import { randomBytes } from 'node:crypto';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { openUdpPath } from '../../../../src/transport/udp/client.ts';
import { listenUdp } from '../../../../src/transport/udp/server.ts';
import { openPortableSocket } from '../../../../src/transport/udp/socket-portable.ts';
import { openSocket } from '../../../../src/transport/udp/open-socket.ts';
import { Recorder } from './fixture.ts';

const LOOPBACK = { address: '127.0.0.1', port: 0 };

describe.each([
  ["this system's socket", openSocket],
  ['the portable socket', openPortableSocket],
])('%s', (_, openSender) => {
  test.each([openSocket, openPortableSocket])('sends a train as its datagrams to %o', async (openReceiver) => {
    const [sender, receiver] = [await openSender({ local: LOOPBACK }), await openReceiver({ local: LOOPBACK })];
    onTestFinished(() => [sender, receiver].forEach((socket) => socket.close()));
    const pending: Buffer[] = [];
    const got: Buffer[] = [];
    const seen = new Set<string>();
    receiver.receiver = {
      handleDatagram({ bytes, start, end, from, trafficClass }) {
        pending.push(Buffer.from(bytes.subarray(start, end)));
        seen.add(`${from.address} ${from.port} ${trafficClass}`);
      },
      handleBatchEnd: () => got.push(...pending.splice(0)),
    };
    const bytes = randomBytes(20_500);
    sender.send({ bytes, length: bytes.length, datagramSize: 1000, trafficClass: 2 }, receiver.local);
    await vi.waitFor(() => expect(got).toHaveLength(21), 30_000);
    expect(Buffer.concat(got).equals(bytes)).toBe(true);
    expect([...seen]).toEqual([`127.0.0.1 ${sender.local.port} ${sender.carriesEcn && receiver.carriesEcn ? 2 : 0}`]);
  });
});

test('a port that is taken is named in the error', async () => {
  const first = await listenUdp({ stack: new Recorder(), listen: [LOOPBACK] });
  onTestFinished(() => first.close());
  await expect(listenUdp({ stack: new Recorder(), listen: first.endpoints })).rejects.toThrow(
    `Cannot open UDP 127.0.0.1:${first.endpoints[0]!.port}: another program is using that port.`,
  );
});

test('an interface or address that has gone is an error', async () => {
  const device = { name: 'gone0', index: 9999, mtu: 1500 };
  await expect(openUdpPath({ stack: new Recorder(), device, address: '192.0.2.99' })).rejects.toThrow(
    'Cannot open UDP 192.0.2.99:0 on gone0',
  );
});
