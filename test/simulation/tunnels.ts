// Two stacks joined by an encrypted tunnel, over a simulated path that a test may tamper with.
import { Duplex } from 'node:stream';
import { type Endpoint, sameEndpoint } from '../../src/packet/address.ts';
import { NodeAead } from '../../src/session/aead.ts';
import type { Environment } from '../../src/session/environment.ts';
import { converterKeyPair, type ConverterKeys, type Refusal } from '../../src/session/keys.ts';
import { hmac } from '../../src/session/noise.ts';
import { KeyPair } from '../../src/session/x25519.ts';
import type { Stack } from '../../src/stack/api.ts';
import { UdpClient } from '../../src/transport/udp/client.ts';
import { createCounters } from '../../src/transport/udp/intake.ts';
import { STREAM_PREAMBLE } from '../../src/transport/udp/packet-stream.ts';
import { UdpListener } from '../../src/transport/udp/server.ts';
import type { Train } from '../../src/transport/udp/socket.ts';
import { CONVERTER, LAPTOP, MemorySocket, PUBLIC } from '../unit/transport/udp/fixture.ts';
import { type Network, Traffic } from './network/index.ts';

export const DEVICE = '0123456789abcdef';
export const DELAY_MS = 10;
const BYTES_PER_MS = 500;
const QUEUE_MS = 50;

export type Direction = 'up' | 'down';

export function environmentOf(network: Network): Environment {
  const random = network.random.fork();
  return {
    now: network.now,
    schedule: (delayMs, action) => network.schedule(delayMs, action),
    randomBytes: (count) => random.bytes(count),
    generateKeyPair: () => KeyPair.fromSecret(random.bytes(32)),
    createAead: (key) => new NodeAead(key),
  };
}

/** Hands on each datagram as it is sent. */
class WiredSocket extends MemorySocket {
  constructor(
    local: Endpoint,
    private readonly onSent: (bytes: Buffer, to: Endpoint) => void,
  ) {
    super(local);
  }

  override send(train: Train, to: Endpoint) {
    super.send(train, to);
    for (const { bytes } of this.sent.splice(0)) this.onSent(bytes, to);
  }
}

export class Tunnels {
  /** Where the converter sees the laptop. */
  nat: Endpoint = PUBLIC;
  /** What arrives in place of a datagram, and how much later. */
  tamper: ((bytes: Buffer, direction: Direction) => { bytes: Buffer; lateMs?: number }[]) | undefined;
  standing: ReturnType<ConverterKeys['standingOf']> = 'enrolled';
  mayUseTcp = false;
  tcpBlocked = false;
  /** The converter's ends of the connections so far. */
  readonly served: Traffic[] = [];
  /** How much the converter sends on each. */
  bytesToServe = Infinity;
  /** The TCP carriers so far. One that is `cut` passes nothing, and says nothing of that. */
  readonly streams: { agent: Duplex; converter: Duplex; cut: boolean; authentic: boolean }[] = [];
  /** All that either end has sent by UDP. */
  readonly wire: { bytes: Buffer; direction: Direction; to: Endpoint }[] = [];
  readonly refusals: Refusal[] = [];
  readonly counters = createCounters();
  readonly agentSocket = new WiredSocket(LAPTOP, (bytes, to) => this.carry(bytes, 'up', to));
  readonly converterSocket = new WiredSocket(CONVERTER, (bytes, to) => this.carry(bytes, 'down', to));
  readonly client: UdpClient;
  listener: UdpListener;
  private readonly laptop: Stack;
  private readonly converter: Stack;
  private readonly busyUntil = { up: 0, down: 0 };
  private readonly keys: ConverterKeys = {
    keyPair: converterKeyPair(Buffer.alloc(32, 1)),
    secretOf: (device) => hmac(Buffer.alloc(32, 2), device),
    standingOf: () => this.standing,
  };

  constructor(
    readonly network: Network,
    secret?: Uint8Array,
  ) {
    this.laptop = network.addHost('laptop').stack;
    this.converter = network.addHost('converter').stack;
    this.converter.listen({ port: CONVERTER.port, onConnection: (stream) => this.serve(new Traffic(stream)) });
    this.listener = this.listen();
    const encryption = {
      keys: { id: DEVICE, secret: secret ?? this.keys.secretOf(DEVICE), converterKey: this.keys.keyPair.publicKey },
      mayUseTcp: () => this.mayUseTcp,
      connectTcp: () => new Promise<Duplex>((resolve) => network.schedule(2 * DELAY_MS, () => resolve(this.connect()))),
      onRefused: (refusal: Refusal) => void this.refusals.push(refusal),
    };
    const device = { name: 'wifi0', index: 2, mtu: 1500 };
    const options = { stack: sinkOf(this.laptop), device, address: LAPTOP.address, encryption };
    this.client = new UdpClient(this.agentSocket, options, environmentOf(network));
  }

  prepare(): void {
    this.client.path.encryption!.prepare(CONVERTER);
    this.network.run(200);
  }

  download(): Traffic {
    return new Traffic(this.laptop.connect({ path: this.client.path, remote: CONVERTER }));
  }

  /** The converter forgets all its sessions, as at a restart, or when a balancer picks another node. */
  forgetSessions(): void {
    this.listener.close();
    this.listener = this.listen();
  }

  /** Runs the network with Node's streams keeping pace, until `done` or for `limitMs`. Returns the time that it took. */
  async run(limitMs: number, done = () => false): Promise<number> {
    const start = this.network.now();
    do await new Promise((resolve) => setImmediate(resolve));
    while (!done() && this.network.clock.step(start + limitMs));
    return this.network.now() - start;
  }

  /** A TCP connection to the converter. Returns the agent's end. */
  connect(from = this.nat): Duplex {
    const { network, busyUntil } = this;
    const end = (direction: Direction, peer: () => Duplex) => {
      const later = (length: number, action: () => void) => {
        busyUntil[direction] = Math.max(busyUntil[direction], network.now()) + length / BYTES_PER_MS;
        network.schedule(busyUntil[direction] - network.now() + DELAY_MS, () => stream.cut || action());
      };
      return new Duplex({
        read() {},
        write(chunk: Buffer, _, done) {
          if (!chunk.equals(STREAM_PREAMBLE)) later(chunk.length, () => peer().push(chunk));
          done();
        },
        destroy(_, done) {
          later(1, () => peer().destroy());
          done(null);
        },
      });
    };
    const stream: Tunnels['streams'][number] = {
      agent: end('up', () => stream.converter),
      converter: end('down', () => stream.agent),
      cut: this.tcpBlocked,
      authentic: false,
    };
    this.streams.push(stream);
    this.listener.sealed!.acceptStream(stream.converter, from, () => (stream.authentic = true));
    return stream.agent;
  }

  private serve(traffic: Traffic): void {
    this.served.push(traffic);
    traffic.send(this.bytesToServe);
  }

  private listen(): UdpListener {
    const options = { stack: sinkOf(this.converter), keys: this.keys };
    return new UdpListener(this.converterSocket, options, this.counters, environmentOf(this.network));
  }

  private carry(sent: Buffer, direction: Direction, to: Endpoint): void {
    const { network, nat, busyUntil } = this;
    this.wire.push({ bytes: sent, direction, to });
    const queuedMs = Math.max(0, busyUntil[direction] - network.now()) + sent.length / BYTES_PER_MS;
    if (queuedMs > QUEUE_MS || (direction === 'down' && !sameEndpoint(to, nat))) return;
    busyUntil[direction] = network.now() + queuedMs;
    for (const { bytes, lateMs = 0 } of this.tamper?.(sent, direction) ?? [{ bytes: sent }]) {
      network.schedule(queuedMs + DELAY_MS + lateMs, () => {
        if (direction === 'up') this.converterSocket.receive([{ bytes }], nat);
        else this.agentSocket.receive([{ bytes }], CONVERTER);
      });
    }
  }
}

/** The simulated host polls, so that it also learns when to do so next. */
export function sinkOf(stack: Stack): Pick<Stack, 'handlePacket' | 'poll' | 'usage'> {
  return {
    handlePacket: (...packet) => stack.handlePacket(...packet),
    usage: () => stack.usage(),
    poll() {
      stack.onWake?.();
      return Infinity;
    },
  };
}
