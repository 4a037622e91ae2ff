// Incoming connections exactly as RFC 8803 section 5.2 has them, for a client with no NAT in front of it.
import { encodeMessage } from '../../convert/message.ts';
import { readMessage } from '../../convert/read.ts';
import type { Stack } from '../../stack/api.ts';
import type { Path } from '../../tcp/link.ts';
import { clientAt } from '../access.ts';
import type { Relay } from '../relay.ts';
import { streamServer } from '../stack-dialer.ts';
import type { Holder } from './mappings.ts';

export interface DirectOptions {
  readonly stack: Stack;
  readonly relay: Pick<Relay, 'mayJoinAt'>;
  pathTo(address: string): Path | undefined;
}

/** The holder of the mappings that `address` asks for over UDP. It is sent a SYN with a Connect TLV. */
export function directHolder(address: string, options: DirectOptions): Holder {
  return {
    client: clientAt(address),
    authenticated: false,
    identify: () => address,
    dial: ({ from, destination, verified }, handlers) => {
      const path = options.pathTo(address);
      if (!path) {
        handlers.onFailed({ kind: 'offline' });
        return {};
      }
      const stream = options.stack.connect({
        path,
        remote: { address, port: destination.port },
        synData: encodeMessage({ connect: { peer: from, options: [] } }),
        manualSynRetransmit: !verified,
        // The client is the passive end here, so it offers its other links with ADD_ADDR.
        mesh: true,
        mayJoinAt: (announced) => options.relay.mayJoinAt(announced),
        peerClass: 'caller',
      });
      readMessage(stream, {
        onClose: (failure) => handlers.onFailed(failure ?? { kind: 'reset' }),
        onMessage: (decoded) => {
          if (decoded.kind === 'message' && !decoded.message.error) return handlers.onConnected(streamServer(stream));
          stream.abort();
          handlers.onFailed({ kind: 'refused' });
        },
      });
      return {
        repeatSyn: () => stream.repeatSyn(),
        cancel: () => {
          stream.handlers = {};
          stream.abort();
        },
      };
    },
  };
}
