import type { Endpoint } from '../packet/address.ts';
import type { KeyChain } from '../tcp/ao/keys.ts';
import type { Link } from '../tcp/link.ts';
import type { Connection } from './connection.ts';
import { Extensions } from './extensions/extensions.ts';
import type { ExtensionName, ExtensionTerms } from './extensions/terms.ts';
import type { Failure, Stream, StreamHandlers, SubflowStats } from './stream.ts';

/** Enough for a Convert reply and a server's greeting, and too little to make a forged SYN worth sending. */
const EARLY_BYTES = 1024;

/** The application's handle on a connection. `Stream` documents it. */
export class ApplicationStream implements Stream {
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly link: Link;
  handlers: StreamHandlers = {};
  redundant = false;

  constructor(private readonly connection: Connection) {
    ({ link: this.link, local: this.local, remote: this.remote } = connection);
  }

  get state(): Stream['state'] {
    return this.connection.state;
  }

  get failure(): Failure | undefined {
    return this.connection.failure;
  }

  get protocol(): Stream['protocol'] {
    const { multipath, opening } = this.connection;
    return multipath ? `mptcp-v${opening.version}` : 'tcp';
  }

  get peerOptions(): Uint8Array {
    return this.connection.peerOptions;
  }

  get synDataLength(): number {
    const { active, sender, receiver } = this.connection;
    return active ? sender.origin : receiver.origin;
  }

  get aoKeys(): KeyChain | undefined {
    return this.connection.first?.tcb.aoKeys;
  }

  get readable(): number {
    const { receiver, events } = this.connection;
    return events.finished ? 0 : receiver.next - receiver.consumed;
  }

  get ended(): boolean {
    return this.connection.receiver.drained;
  }

  get writable(): number {
    return this.state === 'closed' ? 0 : this.connection.sender.writable;
  }

  peek(limit = Infinity): Uint8Array[] {
    const { buffer, consumed } = this.connection.receiver;
    return buffer.views(consumed, consumed + Math.min(limit, this.readable));
  }

  consume(count: number): void {
    if (this.readable === 0) return;
    this.connection.receiver.consume(count);
    if (this.ended) this.connection.wake();
  }

  read(limit?: number): Buffer {
    const bytes = Buffer.concat(this.peek(limit));
    this.consume(bytes.length);
    return bytes;
  }

  write(bytes: Uint8Array): number {
    if (this.state === 'closed') return 0;
    this.connection.wake();
    return this.connection.sender.write(bytes);
  }

  end(): void {
    const { sender } = this.connection;
    if (sender.fin === 'none') sender.fin = 'wanted';
    this.connection.wake();
  }

  abort(lingerMs = 0): void {
    const { connection } = this;
    const answered = this.state === 'open' || (this.state === 'connecting' && !connection.active);
    if (lingerMs > 0 && answered) connection.lifetime.abortOnceSent(lingerMs);
    else connection.fail({ kind: 'aborted' });
    connection.wake();
  }

  discard(): void {
    this.connection.fail({ kind: 'aborted' }, true);
  }

  accept(earlyBytes = EARLY_BYTES): void {
    const { connection } = this;
    if (this.state !== 'held') return;
    connection.state = 'connecting';
    connection.first.tcb.allowEarlyData(earlyBytes);
    connection.requestSyn();
  }

  repeatSyn(): void {
    if (this.state === 'connecting' && this.connection.active) this.connection.requestSyn();
  }

  get extensions(): readonly ExtensionName[] {
    const { multipath, extensions } = this.connection;
    return (multipath && extensions?.names) || [];
  }

  extend(terms: ExtensionTerms): void {
    const { connection } = this;
    const { opening } = connection;
    if (!connection.multipath || opening.version === 0 || connection.extensions || this.state === 'closed') return;
    if (this.state === 'held' && terms.secret && terms.use.includes('authentication'))
      opening.selectTokens(terms.secret, terms.node);
    connection.extensions = new Extensions(connection, terms);
  }

  subflows(): SubflowStats[] {
    return this.connection.subflows.map((subflow) => subflow.stats());
  }
}
