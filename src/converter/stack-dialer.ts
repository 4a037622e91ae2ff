// Dials servers on our own stack, which alone can show the options of their SYN+ACK and control when a SYN is repeated.
import { LRUCache } from 'lru-cache';
import type { DialFailure } from '../convert/request.ts';
import type { ConnectionOptions } from '../mptcp/options.ts';
import type { Stream } from '../mptcp/stream.ts';
import { formatEndpoint } from '../packet/address.ts';
import type { Stack } from '../stack/api.ts';
import { splice } from '../stack/splice.ts';
import type { Path } from '../tcp/link.ts';
import type { Dialer, DialRequest, Server } from './dialer.ts';

/** The least that RFC 9293 allows as a default. */
const SERVER_KEEP_ALIVE_MS = 2 * 3600_000;
/** How long a SYN that offers MPTCP goes unanswered before a plain one races it. */
const PLAIN_STAGGER_MS = 300;
/** How long a server is dialled without MPTCP, once the plain SYN has won. */
const PLAIN_ONLY_MS = 600_000;
const MAX_PLAIN_ONLY = 16_384;

/**
 * `route` gives the path for a request, or the reason that there is none. Some firewalls drop a SYN that offers
 * MPTCP, so one that goes unanswered is raced by a plain SYN.
 */
export function stackDialer(
  stack: Stack,
  route: (request: DialRequest) => Path | DialFailure,
  options: ConnectionOptions = {},
): Dialer {
  const plainOnlyUntil = new LRUCache<string, number>({ max: MAX_PLAIN_ONLY });
  return (request, handlers) => {
    const path = route(request);
    if ('kind' in path) {
      handlers.onFailed(path);
      return {};
    }
    const key = formatEndpoint(request.destination);
    const plainOnly = stack.now() < (plainOnlyUntil.get(key) ?? -Infinity);
    // Fast Open data in two SYNs could be acted on twice.
    const races = !plainOnly && !request.fastOpen?.data.length;
    const attempts: Stream[] = [];
    let cancelStagger: (() => void) | undefined;
    let repeats = 0;

    const stopAllBut = (winner?: Stream): void => {
      cancelStagger?.();
      for (const attempt of attempts) {
        if (attempt === winner) continue;
        attempt.handlers = {};
        attempt.abort();
      }
    };
    const attempt = (plain: boolean): void => {
      const server = stack.connect({
        keepAliveMs: SERVER_KEEP_ALIVE_MS,
        // One subflow to a server gains nothing from checksums, and would pay for them on every byte.
        checksums: 'off',
        tryVersion0: true,
        // A server could otherwise aim SYNs at banned destinations with ADD_ADDR.
        mayJoinAt: () => false,
        ...options,
        ...(plain && { multipath: false }),
        path,
        remote: request.destination,
        fastOpen: request.fastOpen?.cookie,
        synData: request.fastOpen?.data.length ? request.fastOpen.data : undefined,
        keepSyn: races,
        manualSynRetransmit: !request.verified,
      });
      attempts.push(server);
      server.handlers = {
        onOpen: () => {
          if (server !== attempts[0]) plainOnlyUntil.set(key, stack.now() + PLAIN_ONLY_MS);
          stopAllBut(server);
          handlers.onConnected(streamServer(server));
        },
        onClose: (failure) => {
          stopAllBut();
          handlers.onFailed(failure ?? { kind: 'reset' });
        },
      };
    };
    const racePlain = (): void => {
      cancelStagger?.();
      attempt(true);
    };

    attempt(plainOnly);
    // RFC 8803 section 9.3: a client that could be forged gets one SYN for each of its own.
    const proven = request.verified || request.client.device !== undefined;
    if (races && proven) cancelStagger = stack.schedule(PLAIN_STAGGER_MS, racePlain);
    return {
      repeatSyn: () =>
        races && attempts.length === 1 ? racePlain() : attempts[repeats++ % attempts.length]!.repeatSyn(),
      cancel: () => stopAllBut(),
    };
  };
}

export function streamServer(server: Stream): Server {
  return {
    options: server.peerOptions,
    source: server.local,
    join: (client, onDone) => splice(client, server, onDone),
  };
}
