// One end of a steady stream of datagrams, which costs little processor time because they leave and come in batches.
// Arguments: `server`, or `client`. The client names a flow on each line of its input, and prints what arrived of it.
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Endpoint } from '../../../../src/packet/address.ts';
import { BatchingSocket } from '../../../../src/transport/udp/socket-linux.ts';
import { trainOf } from '../../../../src/transport/udp/socket.ts';
import { ORIGIN } from '../addresses.ts';

export interface Flood {
  readonly direction: 'up' | 'down';
  readonly perSecond: number;
  readonly size: number;
  readonly ms: number;
}

const SERVER = { address: ORIGIN, port: 9000 };
const TRAIN = 32;
const SETTLE_MS = 500;
const isServer = process.argv[2] === 'server';
const socket = new BatchingSocket({ local: isServer ? SERVER : { address: '0.0.0.0', port: 0 } });
const bytes = Buffer.alloc(65_536);
let received = 0;

const say = (message: unknown, to: Endpoint) => socket.send(trainOf(Buffer.from(JSON.stringify(message))), to);

async function pour({ perSecond, size, ms }: Flood, to: Endpoint) {
  const began = performance.now();
  for (let sent = 0; performance.now() < began + ms; await sleep(1)) {
    for (; sent < ((performance.now() - began) * perSecond) / 1000; sent += TRAIN) {
      socket.send({ bytes, length: TRAIN * size, datagramSize: size, trafficClass: 0 }, to);
    }
  }
}

socket.receiver = {
  handleDatagram({ bytes: all, start, end, from }) {
    if (all[start] === 0) received++;
    else if (!isServer) received = Number(all.toString('utf8', start, end));
    else {
      const request = JSON.parse(all.toString('utf8', start, end)) as Flood | 'count';
      if (request === 'count') say(received, from);
      else if (request.direction === 'down') void pour(request, from);
      received = 0;
    }
  },
  handleBatchEnd() {},
};

console.log('ready');
for await (const line of createInterface(process.stdin)) {
  const flood = JSON.parse(line) as Flood;
  // As in any real protocol, a handshake comes first.
  say('count', SERVER);
  await sleep(SETTLE_MS);
  received = 0;
  say(flood, SERVER);
  await (flood.direction === 'up' ? pour(flood, SERVER) : sleep(flood.ms));
  await sleep(SETTLE_MS);
  if (flood.direction === 'up') say('count', SERVER);
  await sleep(SETTLE_MS);
  console.log(received);
}
