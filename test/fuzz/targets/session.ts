// A packet reaches both ends of an open encrypted tunnel, and the converter also as the bytes of a TCP carrier. An
// initiation is given a true outer MAC as well, so that the handshake behind that is reached.
import assert from 'node:assert/strict';
import { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import { converterKeyPair, initiationMac } from '../../../src/session/keys.ts';
import { encodePacket, Initiation, PacketType } from '../../../src/session/wire.ts';
import { Network } from '../../simulation/network/network.ts';
import { Tunnels } from '../../simulation/tunnels.ts';
import { CONVERTER } from '../../unit/transport/udp/fixture.ts';

const STRANGER = { address: '198.18.9.9', port: 9 };
const { publicKey } = converterKeyPair(Buffer.alloc(32, 1));
const tunnels = new Tunnels(new Network(1));
tunnels.prepare();
const packets = tunnels.wire.map(({ bytes }) => bytes);

export const seeds: Uint8Array[] = [
  ...packets,
  encodePacket(PacketType.retry, 1, new Uint8Array(12)),
  encodePacket(PacketType.unknown, 1),
  Buffer.concat(packets.flatMap((packet) => [Buffer.of(0, packet.length), packet])),
];

export function run(input: Uint8Array): void {
  const { converterSocket, agentSocket, wire, network, counters } = tunnels;
  const vouched = Buffer.from(input);
  if (vouched.length === Initiation.length) {
    initiationMac(publicKey, vouched.subarray(0, Initiation.mac)).copy(vouched, Initiation.mac);
  }
  for (const bytes of [Buffer.from(input), vouched]) {
    wire.length = 0;
    converterSocket.receive([{ bytes }], STRANGER);
    assert(wire.reduce((sum, reply) => sum + reply.bytes.length, 0) <= bytes.length);
    agentSocket.receive([{ bytes }], CONVERTER);
  }
  stream(Buffer.from(input));
  network.run(10);
  assert.equal(counters.rebindings, 0);
  assert.equal(tunnels.client.path.encryption!.carrier(), 'udp');
  assert.deepEqual(tunnels.refusals, []);
}

function stream(bytes: Buffer): void {
  const cut = (bytes.at(-1) ?? 0) % (bytes.length + 1);
  const chunks = [bytes.subarray(0, cut), bytes.subarray(cut)];
  const ignore = () => {};
  const ends = { read: () => chunks.shift() ?? null, write: ignore, destroy: ignore, writableCorked: 1 };
  const duplex = Object.assign(new EventEmitter(), ends);
  tunnels.listener.sealed!.acceptStream(duplex as unknown as Duplex, STRANGER, () => assert.fail('It was believed.'));
  duplex.emit('readable');
  duplex.emit('end');
}
