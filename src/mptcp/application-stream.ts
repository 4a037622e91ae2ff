import type { Endpoint } from '../packet/address.ts';
import type { KeyChain } from '../tcp/ao/keys.ts';
import type { Link } from '../tcp/link.ts';
import type { PeerClass } from '../tcp/memory.ts';
import type { Connection } from './connection.ts';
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
    return this.connection.streamState;
  }

  get failure(): Failure | undefined {
    return this.connection.failure;
  }

  get protocol(): Stream['protocol'] {
    return this.connection.protocol;
  }

  get peerOptions(): Uint8Array {
    return this.connection.peerOptions;
  }

  get synDataLength(): number {
    return this.connection.synDataLength;
  }

  get aoKeys(): KeyChain | undefined {
    return this.connection.aoKeys;
  }

  get readable(): number {
    return this.connection.readable;
  }

  get ended(): boolean {
    return this.connection.drained;
  }

  get writable(): number {
    return this.state === 'closed' ? 0 : this.connection.writable;
  }

  get extensions(): readonly ExtensionName[] {
    return this.connection.extensionNames;
  }

  get silent(): boolean {
    return this.connection.silent;
  }

  peek(limit = Infinity): Uint8Array[] {
    return this.connection.peek(Math.min(limit, this.readable));
  }

  consume(count: number): void {
    if (this.readable > 0) this.connection.consume(count);
  }

  read(limit?: number): Buffer {
    const bytes = Buffer.concat(this.peek(limit));
    this.consume(bytes.length);
    return bytes;
  }

  write(bytes: Uint8Array): number {
    return this.state === 'closed' ? 0 : this.connection.write(bytes);
  }

  end(): void {
    this.connection.end();
  }

  abort(lingerMs = 0): void {
    const { connection } = this;
    const answered = this.state === 'open' || (this.state === 'connecting' && !connection.active);
    if (lingerMs > 0 && answered) connection.abortOnceSent(lingerMs);
    else connection.abort({ kind: 'aborted' });
  }

  discard(): void {
    this.connection.abort({ kind: 'aborted' }, 'silently');
  }

  accept(earlyBytes = EARLY_BYTES): void {
    this.connection.accept(earlyBytes);
  }

  setPeerClass(peerClass: PeerClass): void {
    this.connection.setPeerClass(peerClass);
  }

  repeatSyn(): void {
    this.connection.repeatSyn();
  }

  keepAlive(): void {
    this.connection.keepAlive();
  }

  setFarEndSilent(silent: boolean): void {
    this.connection.setFarEndSilent(silent);
  }

  extend(terms: ExtensionTerms): void {
    if (this.state !== 'closed') this.connection.extend(terms);
  }

  subflows(): SubflowStats[] {
    return this.connection.subflowStats();
  }
}
