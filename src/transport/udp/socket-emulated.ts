// A UDP socket on an emulated link, for the trial and the simulator.
import type { Endpoint } from '../../packet/address.ts';
import type { DatagramSocket, Receiver, Train } from './socket.ts';
import { outerLength } from './wire.ts';

export class EmulatedSocket implements DatagramSocket {
  readonly dontFragment = true;
  readonly carriesEcn = false;
  receiver: Receiver | undefined;

  /** `transmit` is given each datagram behind blank IP and UDP headers, so that it has its length on the wire. */
  constructor(
    readonly local: Endpoint,
    private readonly transmit: (packet: Buffer, to: Endpoint) => void,
    private readonly onClose?: () => void,
  ) {}

  send({ bytes, length, datagramSize }: Train, to: Endpoint): void {
    const headers = Buffer.alloc(outerLength(this.local.address));
    for (let at = 0; at === 0 || at < length; at += datagramSize || 1) {
      this.transmit(Buffer.concat([headers, bytes.subarray(at, Math.min(length, at + datagramSize))]), to);
    }
  }

  receive(packet: Buffer, from: Endpoint): void {
    const start = outerLength(this.local.address);
    this.receiver?.handleDatagram({ bytes: packet, start, end: packet.length, from, trafficClass: 0 });
    this.receiver?.handleBatchEnd();
  }

  close(): void {
    this.receiver = undefined;
    this.onClose?.();
  }
}
