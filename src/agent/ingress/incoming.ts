// Exposes the services that the user named, and no others, through the converter (RFC 8803 section 5.2).
import type { IncomingPort } from '../../config/settings.ts';
import type { IncomingStatus } from '../../control/status.ts';
import { exposePorts, type Exposure, type Join, type NodeEndpoints, type PortMapping } from '../../convert/incoming.ts';
import { MAPPING_CHANNEL } from '../../convert/services.ts';
import type { Stream } from '../../mptcp/stream.ts';
import { type Endpoint, formatEndpoint, sameEndpoint } from '../../packet/address.ts';
import { dialConverter } from '../converters/convert-dial.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Engine } from '../engine.ts';
import { within } from '../race.ts';

const DIAL_LIMIT_MS = 10_000;

export class Incoming {
  private exposure: Exposure | undefined;
  private ports: readonly IncomingPort[] = [];
  private mappings: readonly PortMapping[] = [];
  /** The one that holds the mappings. Its callers can be picked up nowhere else. */
  private converter: RemoteConverter | undefined;

  constructor(private readonly engine: Engine) {}

  get status(): IncomingStatus[] {
    return this.mappings.map(({ port, external, problem }) => ({
      port,
      external: external && formatEndpoint(external),
      reason: problem,
    }));
  }

  /** Follows the settings. */
  update(): void {
    const { context, converters } = this.engine;
    const ports = context.settings().incoming;
    const converterLeft =
      this.converter !== undefined && (!converters.all.includes(this.converter) || this.converter.behindVpn);
    if (!converterLeft && JSON.stringify(ports) === JSON.stringify(this.ports)) return this.retry();
    this.close();
    this.ports = ports;
    this.mappings = ports.map(({ port }) => ({ port, problem: 'It is not mapped yet.' }));
    if (ports.length === 0) return;
    this.exposure = exposePorts({
      stack: context.stack,
      fillRandom: (bytes) => context.fillRandom(bytes),
      ports,
      open: (destination, done, node) => void this.open(destination, node).then(done, () => done(undefined)),
      serve: (port, remote, done) => void this.serve(port, remote).then(done, () => done(undefined)),
      onChange: (mappings) => this.note(mappings),
    });
  }

  retry(): void {
    this.exposure?.retry();
  }

  close(): void {
    this.exposure?.close();
    this.exposure = undefined;
    this.converter = undefined;
  }

  private async open(destination: Endpoint, node: NodeEndpoints | undefined): Promise<Stream | undefined> {
    const { context, converters, monitor } = this.engine;
    monitor.catchUp();
    if (sameEndpoint(destination, MAPPING_CHANNEL)) this.converter = converters.active;
    const { converter } = this;
    if (!converter) return undefined;
    const { stream } = await within(context.stack, DIAL_LIMIT_MS, (signal) =>
      dialConverter(context, converter, { destination, signal, node }),
    );
    return stream;
  }

  private async serve(port: number, remote: Endpoint): Promise<Join | undefined> {
    const { context, connections } = this.engine;
    const { converter } = this;
    const service = this.ports.find((exposed) => exposed.port === port);
    if (!service) return undefined;
    const socket = await within(context.stack, DIAL_LIMIT_MS, (signal) =>
      context.network.host.connectTcp({ address: service.address, port }, { signal }),
    );
    socket.on('error', () => {});
    return (stream) => {
      if (!stream) return void socket.destroy();
      const reason = `It came in through the converter, for port ${port}.`;
      const outbound = { carrier: { stream }, remote, route: 'converter', reason, converter } as const;
      connections.join({ socket }, outbound, 'incoming', formatEndpoint(remote));
    };
  }

  private note(mappings: PortMapping[]): void {
    for (const { port, external } of mappings) {
      const former = this.mappings.find((mapping) => mapping.port === port)?.external;
      if (!external || (former && sameEndpoint(former, external))) continue;
      this.engine.context.events.add(
        'info',
        'converter',
        `Port ${port} can be reached at ${formatEndpoint(external)}.`,
      );
    }
    this.mappings = mappings;
  }
}
