// The simulated laptop's name service: its files, a stub resolver, and the servers behind each link.
import dnsPacket from 'dns-packet';
import { makeQuery, readQuery, readReply, type Reply, type ServiceRecord } from '../../../src/host/dns/message.ts';
import type { NameServer, NameService, ResolverConfiguration } from '../../../src/host/dns/name-service.ts';
import { parseHosts } from '../../../src/host/dns/resolver-files.ts';
import { type Family, familyOf } from '../../../src/packet/address.ts';
import type { Bench } from './bench.ts';

let lastId = 0;

export const WIFI_DNS = '10.0.1.1';
export const STUB = '127.0.0.53';
const NAME_ERROR = 3;

/** A server's own view of a name: its addresses, silence, or undefined for what the Internet says. */
export type Zone = (name: string, type: string) => { addresses?: string[]; delayMs?: number } | 'silent' | undefined;

export class SimulatedDns implements NameService {
  /** What the Internet says. */
  readonly names = new Map<string, string[]>();
  readonly services = new Map<string, ServiceRecord[]>();
  /** By the link that leads to the server, or `stub`. */
  readonly zones: Record<string, Zone | undefined> = {};
  /** Each question, as the name and the link that it took. */
  readonly lookups: string[] = [];
  /** The server that each question went to. */
  readonly asked: string[] = [];
  hostsFile = '';
  system: ResolverConfiguration = {
    servers: [{ address: WIFI_DNS }],
    search: [],
    ndots: 1,
    timeoutMs: 5000,
    otherSources: 'none',
  };
  private lookUpSlots: Promise<unknown>[] = [Promise.resolve(), Promise.resolve()];
  private port = 40_000;

  constructor(private readonly bench: Bench) {}

  configuration() {
    return this.system;
  }

  hosts() {
    return parseHosts(this.hostsFile);
  }

  /** As in Node, two at a time. */
  lookUp(name: string, family: Family) {
    const result = this.lookUpSlots.shift()!.then(async () => {
      const { bytes } = makeQuery(name, family === 4 ? 'A' : 'AAAA', (++lastId % 0x10000) / 0x10000);
      return [...readReply(await this.exchange(bytes, { address: STUB }, new AbortController().signal))!.addresses];
    });
    this.lookUpSlots.push(result);
    return result;
  }

  exchange(message: Buffer, { address, interfaceName }: NameServer, signal: AbortSignal) {
    const { id, name, type } = readQuery(message)!;
    const route = this.bench.routeTo(address);
    const device = interfaceName ?? (route.kind === 'device' ? route.device : 'stub');
    const own = this.zones[device]?.(name, type);
    // What the stub does not know itself, it asks over the system's link.
    const access = device === 'stub' && own ? undefined : this.bench.accessNamed(device);
    this.lookups.push(`${name} ${access?.link.name ?? device}`);
    this.asked.push(address);
    return new Promise<Buffer>((resolve, reject) => {
      signal.addEventListener('abort', () => reject(new Error('aborted')));
      if (own === 'silent' || access?.isCut) return;
      const [addresses, services] = [own?.addresses ?? this.names.get(name), this.services.get(name)];
      const records = [
        ...(addresses ?? []).map((data) => ({ type: familyOf(data) === 4 ? 'A' : 'AAAA', data })),
        ...(services ?? []).map((record) => ({ type: 'SRV', data: { ...record, target: record.name } })),
      ];
      const answers = records.filter((record) => record.type === type).map((record) => ({ ...record, name, ttl: 60 }));
      const flags = records.length > 0 ? 0 : NAME_ERROR;
      const reply = dnsPacket.encode({ type: 'response', id, flags, questions: [{ name, type }], answers } as never);
      this.bench.network.schedule((access?.rttMs ?? 0) + (own?.delayMs ?? 0), () => resolve(reply));
    });
  }

  /** A captured application's look-up, with the kernel's part in it. Resolves with the first reply to reach it. */
  askAsApplication(name: string, server = WIFI_DNS): Promise<Reply> {
    const { capture, captureSettings, wifi } = this.bench;
    const { bytes } = makeQuery(name, 'A', (++lastId % 0x10000) / 0x10000);
    const source = { address: server === STUB ? '127.0.0.1' : wifi.link.address(4), port: this.port++ };
    const destination = { address: server, port: 53 };
    return new Promise((resolve) => {
      capture.sendDatagram = ({ payload }) => resolve(readReply(Buffer.from(payload))!);
      capture.onDatagram!({ source, destination, payload: bytes });
      if (server !== STUB && captureSettings!.answerDns!.includes(wifi.link.name)) return;
      void this.exchange(bytes, { address: server }, new AbortController().signal).then((payload) => {
        capture.onDatagram!({ source: destination, destination: source, payload });
        resolve(readReply(payload)!);
      });
    });
  }
}
