// Dials servers on our own stack, which alone can show the options of their SYN+ACK and control when a SYN is repeated.
import type { DialFailure } from '../convert/request.ts';
import type { ConnectionOptions } from '../mptcp/options.ts';
import type { Stream } from '../mptcp/stream.ts';
import type { Stack } from '../stack/api.ts';
import { splice } from '../stack/splice.ts';
import type { Path } from '../tcp/link.ts';
import type { Dialer, DialRequest, Server } from './dialer.ts';

/** The least that RFC 9293 allows as a default. */
const SERVER_KEEP_ALIVE_MS = 2 * 3600_000;

/** `route` gives the path for a request, or the reason that there is none. */
export function stackDialer(
  stack: Stack,
  route: (request: DialRequest) => Path | DialFailure,
  options: ConnectionOptions = {},
): Dialer {
  return (request, handlers) => {
    const path = route(request);
    if ('kind' in path) {
      handlers.onFailed(path);
      return {};
    }
    const server = stack.connect({
      keepAliveMs: SERVER_KEEP_ALIVE_MS,
      // One subflow to a server gains nothing from checksums, and would pay for them on every byte.
      checksums: 'off',
      tryVersion0: true,
      ...options,
      path,
      remote: request.destination,
      fastOpen: request.fastOpen?.cookie,
      synData: request.fastOpen?.data.length ? request.fastOpen.data : undefined,
      manualSynRetransmit: !request.verified,
    });
    server.handlers = {
      onOpen: () => handlers.onConnected(streamServer(server)),
      onClose: (failure) => handlers.onFailed(failure ?? { kind: 'reset' }),
    };
    return {
      repeatSyn: () => server.repeatSyn(),
      cancel: () => {
        server.handlers = {};
        server.abort();
      },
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
