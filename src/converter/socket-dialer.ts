// Dials servers through ordinary sockets. It needs no privilege, but cannot see the options of a SYN+ACK.
import { connect } from 'node:net';
import type { DialFailure } from '../convert/request.ts';
import { passKeepAlives } from '../host/keep-alive.ts';
import { resetUnlessEnded } from '../host/linger.ts';
import { type Family, familyOf } from '../packet/address.ts';
import { bridge } from '../streams/bridge.ts';
import { type Dialer, NO_OPTIONS } from './dialer.ts';

export const socketDialer: Dialer = ({ destination, fastOpen }, handlers) => {
  const socket = connect({ host: destination.address, port: destination.port, allowHalfOpen: true, noDelay: true });
  const onError = (error: NodeJS.ErrnoException): void =>
    handlers.onFailed(failureOf(error.code, familyOf(destination.address)));
  socket.once('error', onError);
  socket.once('connect', () => {
    socket.off('error', onError);
    resetUnlessEnded(socket);
    if (fastOpen) socket.write(fastOpen.data);
    handlers.onConnected({
      options: NO_OPTIONS,
      join(client, onDone) {
        const relayed = bridge(client, socket, onDone);
        passKeepAlives(client, socket);
        return relayed;
      },
    });
  });
  return {
    cancel: () => {
      socket.off('error', onError).on('error', () => {});
      socket.destroy();
    },
  };
};

function failureOf(code: string | undefined, family: Family): DialFailure {
  switch (code) {
    case 'ECONNREFUSED':
    case 'ECONNRESET':
      return { kind: 'refused' };
    case 'ETIMEDOUT':
    case 'EHOSTUNREACH':
      return { kind: 'timeout' };
    case 'EMFILE':
    case 'ENFILE':
    case 'ENOBUFS':
      return { kind: 'exhausted' };
    default:
      // Code 0 is "no route" in both ICMP and ICMPv6.
      return { kind: 'unreachable', family, code: 0 };
  }
}
