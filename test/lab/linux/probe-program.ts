// The Linux host and the TUN transports with no stack behind them, driven from a test. Each line of standard input
// is a call, `[id, method, ...arguments]`; each line of output is its answer.
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { isMainThread, parentPort, Worker } from 'node:worker_threads';
import { createLinuxHost } from '../../../src/host/linux/host.ts';
import { addressBytes, type Endpoint, familyOf } from '../../../src/packet/address.ts';
import { HEADROOM, PROTOCOL_TCP, setIpLength } from '../../../src/packet/burst.ts';
import { sumPseudoHeader } from '../../../src/packet/checksum.ts';
import type { Stack } from '../../../src/stack/api.ts';
import type { Link, Path } from '../../../src/tcp/link.ts';
import { openAgentTun } from '../../../src/transport/tun-agent.ts';
import { openConverterTun } from '../../../src/transport/tun-converter.ts';
import type { AgentTun, CaptureSettings, ConverterTun, TunInterface } from '../../../src/transport/tun.ts';
import { fetchBytes } from '../harness/traffic.ts';

/** Such as `wifi0 tcp 0x12` or `cell0 icmp 3/4`. */
function describe(link: Link, packet: Uint8Array) {
  const [protocol, at] = packet[0]! >> 4 === 4 ? [packet[9], 20] : [packet[6], 40];
  const detail =
    protocol === PROTOCOL_TCP ? `tcp 0x${packet[at + 13]!.toString(16)}` : `icmp ${packet[at]}/${packet[at + 1]}`;
  return `${link.name} ${detail}`;
}

export interface Segment extends Endpoint {
  /** Default: SYN. */
  flags?: number;
  payload?: number;
  sourcePort?: number;
}

function send(path: Path, { address, port, flags = 2, payload = 0, sourcePort = path.ports.first + sent++ }: Segment) {
  const ipHeaderLength = familyOf(address) === 4 ? 20 : 40;
  const tcp = HEADROOM + ipHeaderLength;
  const bytes = Buffer.alloc(tcp + 20 + payload);
  bytes.set(
    ipHeaderLength === 20 ? [0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, 6, 0, 0] : [0x60, 0, 0, 0, 0, 0, 6, 64],
    HEADROOM,
  );
  const addresses = [...addressBytes(path.address), ...addressBytes(address)];
  bytes.set(addresses, tcp - addresses.length);
  setIpLength(bytes, HEADROOM, bytes.length - HEADROOM);
  bytes.writeUInt16BE(sourcePort, tcp);
  bytes.writeUInt16BE(port, tcp + 2);
  bytes.set([0x50, flags, 0xff, 0xff], tcp + 12);
  bytes.writeUInt16BE(sumPseudoHeader(bytes, HEADROOM, PROTOCOL_TCP, 20 + payload), tcp + 16);
  path.link.send({ bytes, end: bytes.length, ipHeaderLength, headerLength: ipHeaderLength + 20, segmentSize: 1400 });
}

let sent = 0;
let heard: string[] = [];
let lost: string | undefined;
let changes = 0;
let agent: AgentTun;
let converter: ConverterTun;
let worker: Worker;
let attached: ReadonlyMap<string, TunInterface> = new Map();
const unlisten = new Map<number, () => void>();
const stack = {
  handlePacket: (link: Link, packet: Uint8Array) => heard.push(describe(link, packet)),
  poll() {},
} as unknown as Stack;
const host = await createLinuxHost({ stateDirectory: '/run/probe' });
host.onChange(() => changes++);

const methods = {
  network: () => host.network(),
  routeTo: (address: string, port?: number) => host.routeTo(address, port),
  changes: () => changes,
  privilege: () => host.privilege(),
  async peerSeenOverTcp(remote: Endpoint, interfaceName?: string) {
    const socket = await host.connectTcp(remote, { interfaceName: interfaceName ?? undefined });
    return (await fetchBytes(socket, 10).finally(() => socket.destroy())).peer;
  },
  async peerSeenOverUdp({ address, port }: Endpoint, interfaceName: string) {
    const socket = await host.openUdp(interfaceName, familyOf(address));
    socket.send('?', port, address);
    const [answer] = await once(socket, 'message', { signal: AbortSignal.timeout(10_000) });
    socket.close();
    return String(answer);
  },

  /** Returns the names of the interfaces whose paths are new. */
  async use(...names: string[]) {
    agent ??= await openAgentTun({ stack, onLost: (error) => (lost = error.message) });
    const before = [...attached.values()].flatMap(({ paths }) => paths);
    attached = await agent.update((await host.refresh()).interfaces.filter(({ name }) => names.includes(name)));
    return [...attached].filter(([, { paths }]) => paths.some((path) => !before.includes(path))).map(([name]) => name);
  },
  send(name: string, segment: Segment) {
    send(
      attached.get(name)!.paths.find((path) => familyOf(path.address) === familyOf(segment.address))!,
      segment,
    );
  },
  ports: (name: string) => attached.get(name)!.paths[0]!.ports,
  bytesOut: (name: string) => attached.get(name)!.link.bytesOut,
  async capture(settings: CaptureSettings) {
    const link = await agent.capture(settings);
    link.onDatagram = ({ source, destination }) =>
      heard.push(`capture udp ${source.port === 53 ? 'answer' : destination.port}`);
    return link.name;
  },
  stopCapture: () => agent.stopCapture(),
  close: () => agent.close(),
  lost: () => lost,
  heard: () => heard,
  forget: () => void (heard = []),

  serve(sources: string[] = []) {
    converter = openConverterTun({ stack });
    converter.setSources(sources);
    return { name: converter.link.name, ports: converter.path('').ports };
  },
  listen: (endpoint: Endpoint) => void unlisten.set(endpoint.port, converter.listen(endpoint)),
  unlisten: (port: number) => unlisten.get(port)!(),
  dial: (segment: Segment, source = converter.sourceFor(segment.address)!) => send(converter.path(source), segment),
  sourceFor: (remote: string) => converter.sourceFor(remote),

  async captureOnWorker() {
    await once((worker = new Worker(new URL(import.meta.url))), 'message');
  },
  terminateWorker: () => worker.terminate(),
};
export type ProbeMethods = typeof methods;

if (isMainThread) {
  createInterface(process.stdin).on('line', async (line) => {
    const [id, method, ...args] = JSON.parse(line) as [number, keyof ProbeMethods, ...unknown[]];
    try {
      console.log(JSON.stringify({ id, value: await Reflect.apply(methods[method], undefined, args) }));
    } catch (error) {
      console.log(JSON.stringify({ id, error: (error as Error).message }));
    }
  });
} else {
  await methods.use('wifi0');
  await methods.capture({ rejectQuic: true });
  parentPort!.postMessage('capturing');
}
