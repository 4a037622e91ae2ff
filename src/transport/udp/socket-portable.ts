// A UDP socket from node:dgram, one datagram a call.
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { canonicalAddress, type Endpoint, familyOf } from '../../packet/address.ts';
import { type DatagramSocket, type Receiver, SOCKET_BUFFER, type SocketOptions, type Train } from './socket.ts';

/** Bytes that may wait in Node for room in the system's buffer. */
const MAX_SEND_QUEUE = 1 << 20;

export async function openPortableSocket({ local, device, relay }: SocketOptions): Promise<DatagramSocket> {
  const family = familyOf(local.address);
  const socket = createSocket({
    type: `udp${family}`,
    ipv6Only: family === 6,
    // Every address here is numeric already.
    lookup: (address, _options, callback) => callback(null, address, family),
  });
  try {
    const listening = once(socket, 'listening');
    socket.bind({ ...local, exclusive: true });
    await listening;
    enlargeBuffers(socket);
    // Windows needs no call: under its strong host model, the source address alone chooses the interface.
    if (process.platform !== 'darwin') return new PortableSocket(socket, false);
    const { bindToInterface, forbidFragments } = await import('../../host/macos/sockets.ts');
    if (device) bindToInterface(socket, family, device.index);
    return new PortableSocket(socket, !relay && forbidFragments(socket, family));
  } catch (error) {
    socket.close();
    throw error;
  }
}

/** macOS refuses a size past its limit, where the others grant what they can. */
function enlargeBuffers(socket: Socket): void {
  for (let size = SOCKET_BUFFER; size > socket.getSendBufferSize(); size /= 2) {
    try {
      socket.setRecvBufferSize(size);
      socket.setSendBufferSize(size);
      return;
    } catch {
      continue;
    }
  }
}

export class PortableSocket implements DatagramSocket {
  readonly local: Endpoint;
  readonly carriesEcn = false;
  receiver: Receiver | undefined;
  private inBatch = false;
  private closed = false;

  constructor(
    private readonly socket: Socket,
    readonly dontFragment: boolean,
  ) {
    const { address, port } = socket.address();
    this.local = { address, port };
    socket.on('message', (bytes, from) => this.deliver(bytes, from));
    // Errors tell of single datagrams, as when Windows passes on an ICMP message. The socket lives on.
    socket.on('error', () => {});
  }

  send({ bytes, length, datagramSize }: Train, to: Endpoint, onTooLarge?: (datagramSize: number) => void): void {
    if (this.closed || this.socket.getSendQueueSize() > MAX_SEND_QUEUE) return;
    const copy = Buffer.from(bytes.subarray(0, length));
    const onSent = (error: NodeJS.ErrnoException | null): void => {
      if (error?.code === 'EMSGSIZE') onTooLarge?.(datagramSize);
    };
    for (let at = 0; at === 0 || at < length; at += datagramSize || 1) {
      this.socket.send(copy, at, Math.min(datagramSize, length - at), to.port, to.address, at ? undefined : onSent);
    }
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.receiver = undefined;
    this.socket.close();
  }

  private deliver(bytes: Buffer, { address: text, port }: Endpoint): void {
    const address = familyOf(text) === 4 ? text : canonicalAddress(text);
    if (!address) return;
    this.receiver?.handleDatagram({ bytes, start: 0, end: bytes.length, from: { address, port }, trafficClass: 0 });
    if (this.inBatch) return;
    this.inBatch = true;
    setImmediate(() => {
      this.inBatch = false;
      this.receiver?.handleBatchEnd();
    });
  }
}
