import type { Connection } from '../mptcp/connection.ts';
import { sameSecret } from '../mptcp/handshake/keys.ts';
import { createIncoming } from '../mptcp/handshake/create.ts';
import { CapableFlag } from '../packet/mptcp-option.ts';
import { OptionKind, OptionLength } from '../packet/option-kind.ts';
import type { Segment } from '../packet/segment.ts';
import type { Tuple } from '../tcp/environment.ts';
import type { ListenOptions } from './api.ts';
import type { StackEnvironment } from './environment.ts';
import { SynCookies } from './syn-cookies.ts';

const BACKLOG = 1024;
/** The longest that fits in a SYN+ACK beside an MPTCP key. */
const FAST_OPEN_COOKIE_LENGTH = 6;

/** The state LISTEN: turns SYNs into connections, with state or by cookie. */
export class PortListener {
  private unfinished = 0;
  private readonly cookies: SynCookies;

  constructor(
    private readonly env: StackEnvironment,
    readonly options: ListenOptions,
  ) {
    this.cookies = new SynCookies(env, env.secrets, options);
  }

  /** How closely it names this tuple's link and local address; -1 if it does not match. */
  fit({ link, local }: Tuple): number {
    const { options } = this;
    if ((options.link ?? link) !== link || (options.address ?? local.address) !== local.address) return -1;
    return (options.address ? 2 : 0) + (options.link ? 1 : 0);
  }

  onSyn(tuple: Tuple, syn: Segment): void {
    const { env, options } = this;
    const { link, local, remote } = tuple;
    const data = syn.bytes.subarray(syn.start, syn.end);
    const flooded = this.unfinished >= (options.backlog ?? BACKLOG);
    const verdict = options.screen?.({ link, local, remote, data, flooded }) ?? 'accept';
    if (verdict === 'ignore' || this.mustIgnore(syn)) {
      env.counters.synsIgnored++;
    } else if (verdict === 'reset') {
      env.refuse(tuple, syn);
    } else if (verdict === 'stateless' || (verdict === 'accept' && flooded)) {
      env.counters.synCookiesSent++;
      this.cookies.answer(tuple, syn);
    } else if (!env.admit()) {
      env.refuse(tuple, syn);
    } else if (verdict === 'accept') {
      this.accept(tuple, syn, data);
    } else {
      const connection = this.create(tuple, true);
      if (verdict === 'authorized') connection.stream.setPeerClass('authorized');
      connection.acceptSyn(syn, data);
    }
  }

  /** Returns whether an acknowledgment that belongs to no connection has been dealt with. */
  onAck(tuple: Tuple, ack: Segment): boolean {
    const { env, cookies } = this;
    if (!cookies.outstanding) return false;
    const recovered = cookies.recover(tuple, ack);
    // It may be a later segment of a connection whose first one was lost, and that one will come again.
    if (!recovered) return true;
    if (!env.admit()) return false;
    env.counters.synCookiesAccepted++;
    this.create(tuple, false).acceptCookie(ack, recovered);
    return true;
  }

  /** In version 0 the extensibility flag voids the whole SYN, not just its option (RFC 6824 section 3.1). */
  private mustIgnore(syn: Segment): boolean {
    const offer = this.options.multipath === false ? undefined : syn.find('capable');
    return offer?.version === 0 && (offer.flags & CapableFlag.extensible) !== 0;
  }

  /** RFC 7413 section 4.2.2. */
  private accept(tuple: Tuple, syn: Segment, data: Uint8Array): void {
    const { env, options } = this;
    const asked = options.fastOpen ? syn.fastOpenCookie : undefined;
    const cookie = asked && env.secrets.digest('fast open', tuple.remote.address).subarray(0, FAST_OPEN_COOKIE_LENGTH);
    const valid = cookie !== undefined && sameSecret(asked, cookie);
    const early = valid && data.length > 0;
    const answer =
      cookie && !valid ? Uint8Array.of(OptionKind.fastOpen, OptionLength.header + cookie.length, ...cookie) : undefined;
    const connection = this.create(tuple, early);
    connection.acceptSyn(syn, early ? data : undefined, answer);
    if (early) env.counters.fastOpenAccepted++;
    connection.stream.accept();
  }

  /** The connection counts against the backlog until its handshake ends, and is handed over at once or then. */
  private create(tuple: Tuple, atOnce: boolean): Connection {
    const connection = createIncoming(this.env, this.options, tuple);
    const handOver = (): void => connection.notify(() => this.options.onConnection(connection.stream));
    this.unfinished++;
    connection.afterHandshake((established) => {
      this.unfinished--;
      if (established && !atOnce) handOver();
    });
    if (atOnce) handOver();
    return connection;
  }
}
