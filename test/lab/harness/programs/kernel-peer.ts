// An agent or a converter on the kernel's MPTCP: the independent peer. It speaks the core of RFC 8803, and shares no
// protocol code with Plait. Arguments: `agent` or `converter`, then a congestion control algorithm or nothing.
import { createServer, type Socket } from 'node:net';
import ipaddr from 'ipaddr.js';
import { CONVERT_PORT, CONVERTER, SOCKS } from '../addresses.ts';
import { bindStream, connectStream } from '../sockets.ts';
import { readBytes } from '../traffic.ts';

const [role, congestion] = process.argv.slice(2);
const TLV = { connect: 10, extendedHeader: 20, supported: 21, error: 30 };
const ERROR = { reset: 96, unreachable: 97 };
const IPV4_MAPPED = Buffer.from('00000000000000000000ffff', 'hex');

function encode(type: number, value: Uint8Array) {
  const words = Math.ceil((value.length + 2) / 4);
  const message = Buffer.alloc(4 + words * 4);
  message.set([1, words + 1, 0x22, 0x63, type, words, ...value]);
  return message;
}

async function readTlvs(socket: Socket) {
  const header = await readBytes(socket, 4);
  if (header[0] !== 1 || header.readUInt16BE(2) !== 0x2263) throw new Error('not a Convert message');
  const tlvs = new Map<number, Buffer>();
  let rest = header[1]! > 1 ? await readBytes(socket, header[1]! * 4 - 4) : Buffer.alloc(0);
  for (; rest[1]; rest = rest.subarray(rest[1] * 4)) tlvs.set(rest[0]!, rest.subarray(2, rest[1] * 4));
  return tlvs;
}

function relay(a: Socket, b: Socket) {
  for (const [from, to] of [
    [a, b],
    [b, a],
  ] as const) {
    // After a plain close the kernel would go on sending what it holds, at the next measurement's expense.
    from.on('error', () => (to.destroyed || to.writableEnded ? to.destroy() : to.resetAndDestroy())).pipe(to);
  }
}

async function convert(client: Socket) {
  const request = (await readTlvs(client)).get(TLV.connect);
  if (!request) return void client.resume().end(encode(TLV.supported, Buffer.of(0, 0, 30)));
  const address = ipaddr.process(ipaddr.fromByteArray([...request.subarray(2, 18)]).toString()).toString();
  try {
    const server = await connectStream({ address, port: request.readUInt16BE(0) });
    client.write(encode(TLV.extendedHeader, Buffer.alloc(2)));
    relay(client, server);
  } catch (error) {
    const refused = (error as NodeJS.ErrnoException).code === 'ECONNREFUSED';
    client.resume().end(encode(TLV.error, refused ? Buffer.of(ERROR.reset, 0) : Buffer.of(ERROR.unreachable, 1)));
  }
}

async function proxy(application: Socket) {
  await readBytes(application, (await readBytes(application, 2))[1]!);
  application.write(Buffer.of(5, 0));
  const ipv4 = (await readBytes(application, 4))[3] === 1;
  const address = ipv4
    ? Buffer.concat([IPV4_MAPPED, await readBytes(application, 4)])
    : await readBytes(application, 16);
  const synData = encode(TLV.connect, Buffer.concat([await readBytes(application, 2), address]));
  const converter = await connectStream(
    { address: CONVERTER, port: CONVERT_PORT },
    { mptcp: true, congestion, synData },
  );
  const error = (await readTlvs(converter.on('error', () => application.destroy()))).get(TLV.error);
  const code = error ? (error[0] === ERROR.reset ? 5 : 4) : 0;
  application.write(Buffer.of(5, code, 0, 1, 0, 0, 0, 0, 0, 0));
  relay(application, converter);
}

const serve = role === 'agent' ? proxy : convert;
const fd =
  role === 'agent'
    ? bindStream(SOCKS)
    : bindStream({ address: '0.0.0.0', port: CONVERT_PORT }, { mptcp: true, congestion, synData: true });
createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
  serve(socket.on('error', () => {})).catch(() => socket.destroy());
}).listen({ fd }, 4096);
console.log('ready');
