// A connection's leg towards its server.
import type { Socket } from 'node:net';
import type { Route } from '../../control/status.ts';
import type { Stream } from '../../mptcp/stream.ts';
import type { Endpoint } from '../../packet/address.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Uplink } from '../links/uplink.ts';

export type Carrier = { readonly stream: Stream } | { readonly socket: Socket; readonly link: Uplink | undefined };

/** A connection that the server has accepted. */
export interface Outbound {
  readonly carrier: Carrier;
  /** The server. */
  readonly remote: Endpoint;
  readonly route: Route;
  readonly reason: string;
  readonly converter?: RemoteConverter;
}

export function discard(carrier: Carrier): void {
  if ('stream' in carrier) carrier.stream.abort();
  else carrier.socket.destroy();
}
