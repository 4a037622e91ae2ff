// The converter's end: a socket on each listen address, with its tunnels in clear and its encrypted ones.
import { sameEndpoint } from '../../packet/address.ts';
import { Alarm, type Environment } from '../../session/environment.ts';
import type { Link } from '../../tcp/link.ts';
import type { UdpServer, UdpServerOptions } from './api.ts';
import { ClearTunnels } from './clear-tunnels.ts';
import { encryptingEnvironment, systemEnvironment } from './environment.ts';
import { type Counters, createCounters, Intake } from './intake.ts';
import { SealedTunnels } from './sealed-tunnels.ts';
import { openSocket } from './open-socket.ts';
import { type Datagram, type DatagramSocket, type Receiver } from './socket.ts';
import { Tunnel } from './tunnel.ts';
import { isClear } from './wire.ts';

const EXPIRY_INTERVAL_MS = 15_000;
/** While strangers crowd the tables, the links in use are gone through this often. */
const VOUCHING_INTERVAL_MS = 1000;

export async function listenUdp(options: UdpServerOptions): Promise<UdpServer> {
  const environment = options.keys ? await encryptingEnvironment() : systemEnvironment;
  const counters = createCounters();
  const listeners: UdpListener[] = [];
  const close = (): void => listeners.forEach((listener) => listener.close());
  try {
    for (const local of options.listen) {
      listeners.push(new UdpListener(await openSocket({ local }), options, counters, environment));
    }
  } catch (error) {
    close();
    throw error;
  }
  return {
    endpoints: listeners.map(({ socket }) => socket.local),
    counters,
    vouch,
    deviceOf: (link) => (link instanceof Tunnel ? link.device : undefined),
    acceptStream(duplex, { local, remote }, onAuthentic) {
      const sealed = listeners.find(({ socket }) => sameEndpoint(socket.local, local))?.sealed;
      if (sealed) sealed.acceptStream(duplex, remote, onAuthentic);
      else duplex.destroy();
    },
    revoke: (device) => listeners.forEach(({ sealed }) => sealed?.revoke(device)),
    close,
  };
}

export class UdpListener implements Receiver {
  readonly clear: ClearTunnels;
  readonly sealed: SealedTunnels | undefined;
  private readonly intake: Intake;
  private readonly expiry: Alarm;
  private vouchedAt = -Infinity;

  constructor(
    readonly socket: DatagramSocket,
    private readonly options: Omit<UdpServerOptions, 'listen'>,
    counters: Counters,
    private readonly environment: Environment = systemEnvironment,
  ) {
    this.intake = new Intake(socket, environment, counters, options.stack, options.frames);
    this.clear = new ClearTunnels(this.intake, () => this.vouchForLinksInUse());
    this.sealed = options.keys && new SealedTunnels(this.intake, options.keys);
    this.expiry = new Alarm(environment);
    this.expire();
    socket.receiver = this;
  }

  handleDatagram(datagram: Datagram): void {
    if (datagram.from.port === 0) this.intake.counters.dropped++;
    else if (isClear(datagram.bytes, datagram.start) || !this.sealed) this.clear.handleDatagram(datagram);
    else this.sealed.handlePacket(datagram, this.socket);
  }

  handleBatchEnd(): void {
    this.clear.handleBatchEnd();
    this.intake.endBatch();
  }

  close(): void {
    this.expiry.clear();
    this.sealed?.close();
    this.socket.close();
  }

  private expire(): void {
    const now = this.environment.now();
    this.clear.expire(now);
    this.sealed?.expire();
    this.expiry.set(EXPIRY_INTERVAL_MS, () => this.expire());
  }

  private vouchForLinksInUse(): void {
    const now = this.environment.now();
    if (now - this.vouchedAt < VOUCHING_INTERVAL_MS) return;
    this.vouchedAt = now;
    for (const link of this.options.linksInUse?.() ?? []) vouch(link);
  }
}

function vouch(link: Link): void {
  if (link instanceof Tunnel) link.vouch();
}
