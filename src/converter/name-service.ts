// Looks names up for enrolled devices, as this host would for itself. See convert/services.ts.
import { isLoopback } from '../config/fields.ts';
import { makeAnswer, makeFailure, type Query, readQuery, readReply } from '../host/dns/message.ts';
import type { NameServer, NameService } from '../host/dns/name-service.ts';
import { putMessage, takeMessage } from '../host/dns/stream.ts';
import type { Stream } from '../mptcp/stream.ts';
import type { Stack } from '../stack/api.ts';
import type { Link } from '../tcp/link.ts';
import { type Dialer, localService } from './dialer.ts';

/** Each holds a socket. A further query is told at once that the server has failed. */
export const MAX_LOOKUPS_PER_DEVICE = 128;
const MAX_QUERY_BYTES = 1232;
/** The next server is asked as well after this long. */
const STAGGER_MS = 1000;
const LOOKUP_LIMIT_MS = 8000;

type Names = Pick<NameService, 'configuration' | 'hosts' | 'exchange'>;

export class DeviceNames {
  readonly counters = { lookups: 0, lookupsFailed: 0 };
  private readonly underWay = new Map<string, number>();

  constructor(
    private readonly clock: Pick<Stack, 'schedule'>,
    private readonly names: Names,
    /** The device at the other end, if the link is an encrypted tunnel. */
    private readonly deviceOf: (link: Link) => string | undefined,
  ) {}

  /** This host's resolver may know private names, so it serves only a device inside its own encrypted tunnel. */
  readonly dialer: Dialer = localService((stream, onDone, { device }) => {
    stream.handlers = { onClose: onDone };
    if (device !== undefined && this.deviceOf(stream.link) === device) this.serve(stream, device, onDone);
    else stream.abort();
  });

  private serve(stream: Stream, device: string, onDone: () => void): void {
    const onReadable = (): void => {
      for (let bytes; stream.state !== 'closed' && (bytes = takeMessage(stream));) {
        const query = bytes.length <= MAX_QUERY_BYTES ? readQuery(bytes) : undefined;
        if (!query) return stream.abort();
        void this.answer(query, device).then((reply) => {
          if (stream.state !== 'closed' && !putMessage(stream, reply)) stream.abort();
        });
      }
      if (stream.ended) stream.abort();
    };
    stream.handlers = { onReadable, onClose: onDone };
    onReadable();
  }

  private async answer(query: Query, device: string): Promise<Buffer> {
    const { underWay, counters } = this;
    const count = (change: number): number => {
      const now = (underWay.get(device) ?? 0) + change;
      if (now === 0) underWay.delete(device);
      else underWay.set(device, now);
      return now;
    };
    counters.lookups++;
    const reply = count(1) > MAX_LOOKUPS_PER_DEVICE ? undefined : (this.listed(query) ?? (await this.ask(query)));
    count(-1);
    if (!reply) counters.lookupsFailed++;
    return reply ?? makeFailure(query);
  }

  /** This host's own loopback names would mean something else on a laptop. */
  private listed(query: Query): Buffer | undefined {
    if (query.type !== 'A' && query.type !== 'AAAA') return undefined;
    const addresses = this.names
      .hosts()
      .addressesOf(query.name)
      ?.filter((address) => !isLoopback(address));
    return addresses?.length ? makeAnswer(query, addresses) : undefined;
  }

  /** The first reply that is no failure. */
  private ask(query: Query): Promise<Buffer | undefined> {
    const waiting = [...this.names.configuration().servers];
    const controller = new AbortController();
    let running = 0;
    let cancelStagger: (() => void) | undefined;
    return new Promise((resolve) => {
      const finish = (reply?: Buffer): void => {
        cancelLimit();
        cancelStagger?.();
        controller.abort();
        resolve(reply);
      };
      const cancelLimit = this.clock.schedule(LOOKUP_LIMIT_MS, finish);
      const next = (): void => {
        const server = waiting.shift();
        if (!server) return running === 0 ? finish() : undefined;
        running++;
        cancelStagger?.();
        cancelStagger = this.clock.schedule(STAGGER_MS, next);
        void this.exchange(query, server, controller.signal).then((reply) => {
          running--;
          if (reply) finish(reply);
          else if (!controller.signal.aborted) next();
        });
      };
      next();
    });
  }

  private async exchange(query: Query, server: NameServer, signal: AbortSignal): Promise<Buffer | undefined> {
    const bytes = await this.names.exchange(query.bytes, server, signal).catch(() => undefined);
    return bytes && readReply(bytes)?.failed === false ? bytes : undefined;
  }
}
