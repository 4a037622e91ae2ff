// Who had which external address and port, and when: what tracing abuse back through a shared address takes
// (RFC 6888 section 4). Destinations are left out unless asked for (REQ-12).
import type { ConverterConfig } from '../config/converter-schema.ts';
import { type LogFile, openLog } from '../host/log.ts';
import { formatEndpoint } from '../packet/address.ts';
import type { Client } from './dialer.ts';
import type { Mapping } from './incoming/mappings.ts';
import type { Mapping as UdpMapping } from './nat/nat.ts';
import type { Session } from './relay.ts';

const MAX_FILE_BYTES = 50_000_000;
const BATCH_MS = 50;

export class SessionLog {
  private readonly directory: string;
  private readonly nameOf: (client: Client) => string;
  private settings: ConverterConfig['sessionLog'];
  private file: LogFile | undefined;

  constructor(directory: string, settings: ConverterConfig['sessionLog'], nameOf: (client: Client) => string) {
    this.directory = directory;
    this.nameOf = nameOf;
    this.settings = settings;
    this.configure(settings);
  }

  configure(settings: ConverterConfig['sessionLog']): void {
    const { enabled, maxFiles } = settings;
    if (!enabled || maxFiles !== this.settings.maxFiles) void this.close();
    this.settings = settings;
    if (!enabled) return;
    this.file ??= openLog({
      directory: this.directory,
      name: 'sessions',
      maxFileBytes: MAX_FILE_BYTES,
      maxFiles,
      batchMs: BATCH_MS,
    });
  }

  session(event: 'start' | 'end', { client, stream, direction, peer, source }: Session): void {
    // An incoming connection uses its mapping's port, which has a line of its own.
    if (!source || direction === 'incoming') return;
    this.file?.info(event, {
      protocol: 'tcp',
      client: this.nameOf(client),
      device: client.device,
      from: formatEndpoint(stream.remote),
      external: formatEndpoint(source),
      destination: this.settings.destinations ? formatEndpoint(peer) : undefined,
    });
  }

  mapping(event: 'map' | 'unmap', { holder, port, external }: Mapping): void {
    const { client } = holder;
    this.file?.info(event, {
      protocol: 'tcp',
      client: this.nameOf(client),
      device: client.device,
      port,
      external: formatEndpoint(external),
    });
  }

  /** The destination is the first that the mapping was used for. */
  udpMapping(event: 'map' | 'unmap', { inside, external, firstPeer }: UdpMapping): void {
    this.file?.info(event, {
      protocol: 'udp',
      client: this.nameOf(inside.client),
      device: inside.client.device,
      from: formatEndpoint(inside.source()),
      external: external && formatEndpoint(external),
      destination: this.settings.destinations ? formatEndpoint(firstPeer) : undefined,
    });
  }

  async close(): Promise<void> {
    const file = this.file;
    this.file = undefined;
    await file?.close();
  }
}
