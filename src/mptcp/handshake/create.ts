// The two ways in which a connection comes to be.
import { isUnicast } from '../../packet/address.ts';
import type { Tuple } from '../../tcp/environment.ts';
import { ApplicationStream } from '../application-stream.ts';
import { Connection, type ConnectionHost } from '../connection.ts';
import type { ConnectionOptions, ConnectOptions } from '../options.ts';
import { endpointOn } from '../paths/path-manager.ts';

/** ICMP's codes for "no route", which are the same in both families. */
const NO_ROUTE = 0;

/** `admitted` is false when the stack has no room for another connection. */
export function dial(env: ConnectionHost, options: ConnectOptions, admitted: boolean): Connection {
  const { path } = options;
  const remote = isUnicast(options.remote.address) ? endpointOn(path, options.remote) : undefined;
  const port = remote && admitted ? env.allocatePort(path, remote, options.localPort) : undefined;
  const local = { address: path.address, port: port ?? 0 };
  const tuple = { link: path.link, local, remote: remote ?? options.remote };
  const connection = new Connection(env, options, tuple, path, ApplicationStream);
  if (port !== undefined) connection.dial(options);
  else connection.abort(remote ? { kind: 'exhausted' } : { kind: 'unreachable', family: 4, code: NO_ROUTE });
  return connection;
}

/** A listener's connection. `acceptSyn` or `acceptCookie` must follow. */
export function createIncoming(env: ConnectionHost, options: ConnectionOptions, tuple: Tuple): Connection {
  return new Connection(env, options, tuple, undefined, ApplicationStream);
}
