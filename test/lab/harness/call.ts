// An application's UDP socket on the laptop, by capture or by SOCKS, for the origin's `mirror` service.
import { once } from 'node:events';
import { canonicalAddress, type Endpoint } from '../../../src/packet/address.ts';
import { datagramHeader, parseDatagram } from '../../../src/socks/socks5.ts';
import { systemEnvironment } from '../../../src/transport/udp/environment.ts';
import { Application } from '../../support/udp-application.ts';
import { SOCKS } from './addresses.ts';
import type { Lab } from './lab.ts';
import { readBytes } from './traffic.ts';

export interface CallOptions {
  /** Default false. */
  socks?: boolean;
  /** Default: any port of any IPv4 address. */
  local?: Endpoint;
  /** Told of a datagram that was altered, repeated or another socket's. By default it throws. */
  onWrong?: (error: unknown) => void;
}

let opened = 0;

export async function openCall(lab: Lab, options: CallOptions = {}): Promise<Application & { close(): void }> {
  const proxy = options.socks ? await associate(lab) : undefined;
  const socket = lab.laptop.udp(options.local);
  const application = new Application(systemEnvironment, ++opened & 0xffff, (to, payload) => {
    const { address, port } = proxy?.relay ?? to;
    // With no route at all a send fails, and the datagram counts as lost.
    socket.send(proxy ? [datagramHeader(to), payload] : payload, port, address, () => {});
  });
  socket.on('message', (datagram, from) => {
    const { destination, payload } = proxy
      ? parseDatagram(datagram)!
      : { destination: { host: canonicalAddress(from.address)!, port: from.port }, payload: datagram };
    try {
      application.receive({ address: destination.host, port: destination.port }, payload);
    } catch (error) {
      if (!options.onWrong) throw error;
      options.onWrong(error);
    }
  });
  const close = () => {
    application.stop();
    proxy?.control.destroy();
    socket.close();
  };
  void once(socket, 'close').then(() => application.stop());
  return Object.assign(application, { close });
}

async function associate(lab: Lab) {
  const control = await lab.laptop.connect(SOCKS);
  control.write(Buffer.of(5, 1, 0, 5, 3, 0, 1, 0, 0, 0, 0, 0, 0));
  const reply = await readBytes(control, 12);
  return { control, relay: { address: SOCKS.address, port: reply.readUInt16BE(10) } };
}
