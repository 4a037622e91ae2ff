// Bytes reach the converter's NAT as frames in an attached tunnel, and as the stream that stands in for one.
import assert from 'node:assert/strict';
import { DEFAULT_LIMITS } from '../../../src/config/converter-limits.ts';
import { DEFAULT_UDP } from '../../../src/config/converter-udp.ts';
import { DATAGRAMS_TYPE, decodeOffer, encodeOffer } from '../../../src/convert/datagram-offer.ts';
import { OPEN_ACCESS } from '../../../src/converter/access.ts';
import { DatagramRelay } from '../../../src/converter/nat/datagram-relay.ts';
import { Quotas } from '../../../src/converter/quotas.ts';
import { StreamTunnel } from '../../../src/datagram/stream-tunnel.ts';
import { decodeFrame, type Frame } from '../../../src/datagram/wire.ts';
import { EmulatedSocket } from '../../../src/transport/udp/socket-emulated.ts';
import { VirtualClock } from '../../simulation/network/clock.ts';
import { dataFrame, encodeFrame } from '../../unit/datagram/samples.ts';

const LOCAL = { address: '198.51.100.2', port: 5124 };
const BANNED_PORT = 25;
const plan = { serial: 1, mode: 'bond', paths: [{ id: 0, role: 'active' }] } as const;
const session = Buffer.alloc(12, 1);
const attach = {
  type: 'attach',
  path: 0,
  generation: 1,
  session,
  firstSequence: 0,
  plan,
  request: Buffer.of(),
} as const;
const frames: Frame[] = [
  attach,
  dataFrame(),
  dataFrame({ sequence: 5, ordered: true, bulk: true, peer: { address: '2001:db8::1', port: BANNED_PORT } }),
  dataFrame({ sequence: 1, count: 2 }),
  dataFrame({ sequence: 2, count: 2, index: 1, copy: true }),
  { type: 'ping', number: 3, plan },
  { type: 'ack', number: 0, delayMs: 1, received: 1, saved: 0, plan },
  { type: 'failure', flow: 1, failure: 'refused', peer: LOCAL },
  { type: 'detached', reason: 'busy' },
  { type: 'close', flow: 1 },
  { type: 'end' },
];
const clock = new VirtualClock();
const quotas = new Quotas(DEFAULT_LIMITS, clock.now);
const encoded = frames.map(encodeFrame);

export const seeds: Uint8Array[] = [
  ...encoded,
  Buffer.concat(encoded.flatMap((frame) => [Buffer.of(0, frame.length), frame])),
  encodeOffer({ node: [LOCAL] }),
];

export function run(input: Uint8Array): void {
  const bytes = Buffer.from(input);
  decodeOffer(new Map([[DATAGRAMS_TYPE, bytes]]));
  const frame = decodeFrame(bytes, 0, bytes.length);
  const again = frame && encodeFrame(frame);
  if (again) assert.deepEqual(decodeFrame(again, 0, again.length), frame);

  const destinations = ({ port }: { port: number }) => port !== BANNED_PORT;
  const policy = { access: OPEN_ACCESS, destinations, udp: DEFAULT_UDP, hairpin: true };
  const relay = new DatagramRelay({
    clock,
    quotas,
    policy: () => policy,
    randomBytes: (count) => Buffer.alloc(count),
    publicAddresses: (local) => [local],
    open(_client, _peer, done) {
      const socket: EmulatedSocket = new EmulatedSocket(LOCAL, (packet, to) => {
        assert.notEqual(to.port, BANNED_PORT);
        socket.receive(packet, to);
      });
      done(socket);
    },
  });
  const ends = { id: session, local: LOCAL, source: LOCAL, device: 'laptop', proven: true, room: 1400 };
  const tunnel = { ...ends, send() {}, flush() {}, vouch() {} };
  const handleFrame = (_: unknown, all: Buffer, start: number, end: number) =>
    relay.handleFrame(tunnel, all, start, end);
  for (const one of [encoded[0]!, encoded[1]!, bytes]) handleFrame(tunnel, one, 0, one.length);
  const stream = { write() {}, abort() {}, read: () => bytes };
  StreamTunnel.atConverter(stream as never, session).start(
    { handleFrame, handleBatchEnd: () => relay.handleBatchEnd() },
    () => {},
  );
  const deadline = clock.now() + 200;
  while (clock.step(deadline));
  relay.close();
  assert.deepEqual([relay.usage(), quotas.total.connections], [{ sessions: 0, paths: 0, mappings: 0 }, 0]);
}
