// The ways in which a connection or a subflow comes to be.
import { isUnicast } from '../../packet/address.ts';
import { copyOf, NO_BYTES } from '../../packet/bytes.ts';
import type { JoinSyn } from '../../packet/mptcp-option.ts';
import type { Segment } from '../../packet/segment.ts';
import { Protection } from '../../tcp/ao/protection.ts';
import type { Tuple } from '../../tcp/environment.ts';
import type { Agreement } from '../../tcp/syn-options.ts';
import { Connection } from '../connection.ts';
import type { Environment } from '../environment.ts';
import { FirstSyn } from './first-syn.ts';
import type { Version } from './keys.ts';
import type { ConnectionOptions, ConnectOptions } from '../options.ts';
import { LinkPathManager, reach } from '../paths/path-manager.ts';
import { Subflow, type SubflowOrigin } from '../subflow.ts';

/** ICMP's codes for "no route", which are the same in both families. */
const NO_ROUTE = 0;

/** `admitted` is false when the stack has no room for another connection. */
export function dial(env: Environment, options: ConnectOptions, admitted: boolean): Connection {
  const { path, synData } = options;
  const remote = isUnicast(options.remote.address) ? reach(path, options.remote) : undefined;
  const port = remote && admitted ? env.allocatePort(path, remote, options.localPort) : undefined;
  const tuple = {
    link: path.link,
    local: { address: path.address, port: port ?? 0 },
    remote: remote ?? options.remote,
  };
  const connection = new Connection(env, options, tuple, true);
  if (port === undefined) {
    connection.fail(remote ? { kind: 'exhausted' } : { kind: 'unreachable', family: 4, code: NO_ROUTE });
    return connection;
  }
  env.counters.connectionsOpened++;
  connection.first = new Subflow(connection, tuple, { path, ao: options.tcpAo?.() ? Protection.offer() : undefined });
  connection.paths = new LinkPathManager(connection, options);
  connection.firstSyn = new FirstSyn(connection, options, connection.first.tcb.peer);
  const { version } = connection.firstSyn;
  connection.multipath = version !== undefined;
  if (version !== undefined) connection.opening.chooseKey(version, options.extensions?.key);
  if (synData) connection.sender.writeAll(synData);
  connection.requestSyn();
  return connection;
}

/** A connection for the peer's SYN, in state `held`. `data` is as much of the SYN's payload as is accepted. */
export function receiveSyn(
  env: Environment,
  options: ConnectionOptions,
  tuple: Tuple,
  syn: Segment,
  data = NO_BYTES,
): Connection {
  const connection = accepted(env, options, tuple, { ao: options.tcpAo?.() ? Protection.answer(syn) : undefined });
  const { tcb } = connection.first;
  connection.state = 'held';
  connection.peerOptions = copyOf(syn.bytes, syn.optionsStart, syn.start);
  connection.receiver.acceptSynData(data);
  connection.first.synBytesIn = data.length;
  tcb.acceptSyn(syn, data.length);
  connection.multipath = connection.opening.onSyn(syn);
  connection.sender.start(0);
  return connection;
}

/** What a SYN cookie has preserved of a handshake. */
export interface RecoveredHandshake {
  readonly iss: number;
  readonly irs: number;
  readonly agreed: Agreement;
  readonly multipath?: { readonly version: Version; readonly key: Uint8Array; readonly checksums: boolean };
}

/** A connection for an acknowledgment that has proved its SYN cookie. The segment is still to be handled. */
export function resume(
  env: Environment,
  options: ConnectionOptions,
  tuple: Tuple,
  ack: Segment,
  recovered: RecoveredHandshake,
): Connection {
  const connection = accepted(env, options, tuple, { iss: recovered.iss });
  connection.first.tcb.acceptCookie(recovered.irs, recovered.agreed, ack);
  if (recovered.multipath) {
    connection.multipath = true;
    connection.opening.checksums = recovered.multipath.checksums;
    connection.opening.chooseKey(recovered.multipath.version, recovered.multipath.key);
  }
  connection.receiver.advertise();
  connection.sender.start(0);
  return connection;
}

/** A join that overtakes the third ACK of the first subflow waits for the key in it. */
export function receiveJoin(
  connection: Connection,
  tuple: Tuple,
  syn: Segment,
  request: JoinSyn,
  ao?: Protection,
): void {
  const subflow = new Subflow(connection, tuple, { joining: request, ao });
  subflow.tcb.acceptSyn(syn);
  if (connection.opening.remoteKey) subflow.sendSyn();
  else connection.extensions?.onJoinWithoutKey();
}

function accepted(env: Environment, options: ConnectionOptions, tuple: Tuple, origin: SubflowOrigin): Connection {
  const connection = new Connection(env, options, tuple, false);
  env.counters.connectionsAccepted++;
  connection.first = new Subflow(connection, tuple, origin);
  return connection;
}
