// The converter's end of convert/mapping-channel.ts: it tells an agent of each remote host, and waits for the pickup.
import { readFrames, sendFrame } from '../../convert/mapping-channel.ts';
import { pickupEndpoint, TICKET_LENGTH } from '../../convert/services.ts';
import type { Stream } from '../../mptcp/stream.ts';
import { type Endpoint, formatEndpoint } from '../../packet/address.ts';
import { splice } from '../../stack/splice.ts';
import { type Client, type Dialer, type DialHandlers, localService, NO_OPTIONS } from '../dialer.ts';
import type { Holder } from './mappings.ts';

interface Ticket {
  readonly holder: Holder;
  readonly handlers: DialHandlers;
}

export interface ChannelsOptions {
  /** Where pickups must be sent, if a balancer could take them to another node. */
  readonly node: readonly Endpoint[];
  readonly fillRandom: (bytes: Uint8Array) => void;
  answer(request: Buffer, holder: Holder): Buffer | undefined;
  onClosed(holder: Holder): void;
}

export class Channels {
  /** One for each dial in progress, and those are limited. Keyed by where it is picked up. */
  private readonly tickets = new Map<string, Ticket>();
  private readonly streams = new Set<Stream>();

  constructor(private readonly options: ChannelsOptions) {}

  readonly open: Dialer = localService((stream, onDone, client) => {
    const holder = this.holderFor(stream, client);
    this.streams.add(stream);
    for (const endpoint of this.options.node) sendFrame(stream, { kind: 'node', endpoint });
    readFrames(
      stream,
      (frame) => {
        if (frame.kind === 'decline') this.fail(formatEndpoint(pickupEndpoint(frame.ticket)), holder);
        const message = frame.kind === 'pcp' && this.options.answer(frame.message, holder);
        if (message) sendFrame(stream, { kind: 'pcp', message });
      },
      () => {
        this.streams.delete(stream);
        this.options.onClosed(holder);
        for (const key of this.tickets.keys()) this.fail(key, holder);
        onDone();
      },
    );
  });

  /** The dialer for a Connect that picks up a remote host's connection, if one is waiting there. */
  pickup(destination: Endpoint): Dialer | undefined {
    const key = formatEndpoint(destination);
    const ticket = this.tickets.get(key);
    if (!ticket) return undefined;
    const join = localService((client, onClientDone) => {
      this.tickets.delete(key);
      client.setPeerClass('caller');
      ticket.handlers.onConnected({
        options: NO_OPTIONS,
        join: (remote, onRemoteDone) =>
          splice(remote, client, () => {
            onClientDone();
            onRemoteDone();
          }),
      });
    });
    return (request, handlers) => {
      // A ticket crosses the network in clear, so a device's is good only with that device's cookie.
      if (request.client.device === ticket.holder.client.device) return join(request, handlers);
      handlers.onFailed({ kind: 'refused' });
      return {};
    };
  }

  close(): void {
    for (const stream of this.streams) stream.abort();
  }

  private holderFor(channel: Stream, client: Client): Holder {
    const holder: Holder = {
      client,
      authenticated: client.device !== undefined,
      // An address names no laptop: several share a NAT's, and one moves between its links'.
      identify: ({ nonce }) => (client.device === undefined ? Buffer.from(nonce).toString('hex') : client.key),
      dial: ({ from, destination }, handlers) => {
        const ticket = new Uint8Array(TICKET_LENGTH);
        this.options.fillRandom(ticket);
        const key = formatEndpoint(pickupEndpoint(ticket));
        if (sendFrame(channel, { kind: 'arrival', ticket, port: destination.port, remote: from })) {
          this.tickets.set(key, { holder, handlers });
        } else {
          handlers.onFailed({ kind: 'timeout' });
        }
        return { cancel: () => void this.tickets.delete(key) };
      },
    };
    return holder;
  }

  private fail(key: string, holder: Holder): void {
    const ticket = this.tickets.get(key);
    if (ticket?.holder !== holder) return;
    this.tickets.delete(key);
    ticket.handlers.onFailed({ kind: 'refused' });
  }
}
