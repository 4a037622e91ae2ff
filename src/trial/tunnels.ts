// The UDP transport over the trial's links, so that datagrams travel as they do to a real converter.
import type { Endpoint } from '../packet/address.ts';
import type { ClientFrameReceiver } from '../packet/frame.ts';
import type { Stack } from '../stack/api.ts';
import type { PacketSink, UdpPath, UdpPathOptions } from '../transport/udp/api.ts';
import { UdpClient } from '../transport/udp/client.ts';
import { createCounters } from '../transport/udp/intake.ts';
import { UdpListener } from '../transport/udp/server.ts';
import { EmulatedSocket } from '../transport/udp/socket-emulated.ts';
import { linkNamed, type TrialLink } from './links.ts';
import { TRIAL_CONVERTER } from './settings.ts';

export class TrialTunnels {
  /** The agent's sockets, by port. */
  private readonly sockets = new Map<number, { readonly socket: EmulatedSocket; readonly link: TrialLink }>();
  private readonly converter = new EmulatedSocket(TRIAL_CONVERTER, (packet, to) => this.sendDown(packet, to));
  private readonly listener: UdpListener;
  private opened = 0;

  constructor(
    private readonly links: readonly TrialLink[],
    converterStack: Stack,
    frames: ClientFrameReceiver,
  ) {
    this.listener = new UdpListener(this.converter, { stack: polled(converterStack), frames }, createCounters());
  }

  openPath(options: UdpPathOptions): UdpPath {
    const link = linkNamed(this.links, options.device.name);
    const local = { address: options.address, port: 1 + (this.opened++ % 65_535) };
    const socket = new EmulatedSocket(
      local,
      (packet) => link.wire.up.send(packet, (arrived) => this.converter.receive(arrived, local)),
      () => this.sockets.delete(local.port),
    );
    this.sockets.set(local.port, { socket, link });
    return new UdpClient(socket, { ...options, stack: polled(options.stack) });
  }

  close(): void {
    this.listener.close();
  }

  private sendDown(packet: Buffer, to: Endpoint): void {
    const agent = this.sockets.get(to.port);
    agent?.link.wire.down.send(packet, (arrived) => agent.socket.receive(arrived, TRIAL_CONVERTER));
  }
}

/** An emulated link delivers from inside the stack's own poll, which must not be entered again. */
function polled(stack: PacketSink): PacketSink {
  return {
    handlePacket: (...packet) => stack.handlePacket(...packet),
    usage: () => stack.usage(),
    poll: () => Infinity,
  };
}
