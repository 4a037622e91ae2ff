import { tokenOf } from '../mptcp/handshake/keys.ts';
import { isUnicast, sameEndpoint } from '../packet/address.ts';
import { PROTOCOL_TCP } from '../packet/burst.ts';
import { NO_BYTES } from '../packet/bytes.ts';
import { parseIcmpError } from '../packet/icmp.ts';
import { IpHeader, PROTOCOL_ICMP, PROTOCOL_ICMP6 } from '../packet/ip.ts';
import { encodeMptcpOption, type JoinSyn, ResetReason } from '../packet/mptcp-option.ts';
import { ACK, FIN, RST, Segment, SYN } from '../packet/segment.ts';
import { Protection } from '../tcp/ao/protection.ts';
import type { Tuple } from '../tcp/environment.ts';
import type { Link } from '../tcp/link.ts';
import type { ListenOptions } from './api.ts';
import type { StackEnvironment } from './environment.ts';
import { ListenerTable } from './listener-table.ts';

/** Takes each packet to its subflow, or to a listener, or answers it with a reset. */
export class Demultiplexer {
  readonly listeners = new ListenerTable();
  private readonly ip = new IpHeader();
  private readonly segment = new Segment();

  constructor(private readonly env: StackEnvironment) {}

  handle(link: Link, packet: Uint8Array, checksumValid: boolean): void {
    const { ip, segment, env } = this;
    const fault =
      ip.parse(packet) ?? (ip.protocol === PROTOCOL_TCP ? segment.parse(packet, ip, checksumValid) : undefined);
    if (fault) {
      env.counters[fault]++;
    } else if (ip.protocol === PROTOCOL_TCP) {
      env.counters.segmentsIn++;
      const subflow = env.table.find(link, ip.destination, segment.destinationPort, ip.source, segment.sourcePort);
      if (subflow) subflow.owner.handleSegment(subflow, segment);
      else this.handleStray(link);
    } else {
      this.handleIcmp(link, packet);
    }
  }

  private handleIcmp(link: Link, packet: Uint8Array): void {
    const { ip, env } = this;
    const error =
      ip.protocol === (ip.family === 4 ? PROTOCOL_ICMP : PROTOCOL_ICMP6) ? parseIcmpError(packet, ip) : undefined;
    const subflow = error && env.table.get({ link, local: error.local, remote: error.remote });
    if (subflow) subflow.owner.handleIcmp(subflow, error);
    else if (!error) env.counters.foreignPackets++;
  }

  private handleStray(link: Link): void {
    const { ip, segment, env } = this;
    const local = { address: ip.destination, port: segment.destinationPort };
    const remote = { address: ip.source, port: segment.sourcePort };
    const tuple = { link, local, remote };
    if (!isUnicast(local.address) || !isUnicast(remote.address) || remote.port === 0 || sameEndpoint(local, remote)) {
      env.counters.invalidAddresses++;
      return;
    }
    if (env.timeWait.absorb(tuple, segment) || segment.flags & RST) return;
    const control = segment.flags & (SYN | ACK);
    const request = control === SYN ? segment.find('joinSyn') : undefined;
    const listener = this.listeners.find(tuple);
    // A listener for plain TCP, as for captured traffic, knows no joins and takes the SYN like any other.
    if (request && listener?.options.multipath !== false) return this.handleJoin(tuple, request);
    if (!listener) return env.refuse(tuple, segment);
    if (control === SYN && !(segment.flags & FIN)) listener.onSyn(tuple, segment);
    else if (control & ACK && !(control === ACK && listener.onAck(tuple, segment))) env.refuse(tuple, segment);
  }

  /** A join finds its connection by the token, whatever its port (RFC 8684 section 3.2). */
  private handleJoin(tuple: Tuple, request: JoinSyn): void {
    const { env, segment } = this;
    const refuse = (reason: number, transient = false, extra = NO_BYTES): void => {
      env.refuse(tuple, segment, Buffer.concat([extra, encodeMptcpOption({ type: 'reset', transient, reason })]));
    };
    const connection = env.tokens.get(tokenOf(request.token));
    if (!connection?.recognises(request.token)) {
      env.counters.joinsUnknownToken++;
      return refuse(ResetReason.protocolError, false, connection?.fallbackNotice(request.token));
    }
    const { aoKeys } = connection;
    const ao = aoKeys && Protection.answer(segment, aoKeys);
    if (aoKeys && !ao) {
      env.counters.aoFailures++;
      return;
    }
    const options: Pick<ListenOptions, 'denyJoinToFirst' | 'screenJoin'> = connection.options;
    const denied = options.denyJoinToFirst && sameEndpoint(tuple.local, connection.local);
    if (denied || options.screenJoin?.(tuple.remote, connection.stream) === false) {
      env.counters.joinsProhibited++;
      return refuse(ResetReason.prohibited);
    }
    if (connection.acceptJoin(tuple, segment, request, ao)) return;
    env.counters.joinsProhibited++;
    refuse(ResetReason.noResources, true);
  }
}
