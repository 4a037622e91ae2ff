// Asks the enrolled converter's resolver. All queries share one connection, which lasts while they keep coming.
import { answers, type Query, readReply, type Reply, withId } from '../../host/dns/message.ts';
import { putMessage, takeMessage } from '../../host/dns/stream.ts';
import type { Stream } from '../../mptcp/stream.ts';
import type { Clock } from '../context.ts';
import { CANCELLED, unlessAborted } from '../race.ts';

const IDLE_MS = 60_000;
/** Silence may be a slow name's, a dead link's or a dead converter's. While it lasts they are looked at this often. */
const LOOK_EVERY_MS = 500;
/** A converter answers sooner, if only to say that it has failed. */
const SILENCE_LIMIT_MS = 10_000;
/** Fewer than a converter takes from one device. The rest wait their turn. */
const MAX_SENT = 96;
const IDS = 0x10000;

/** A connection to something that a converter serves itself. */
export interface Service {
  readonly stream: Stream;
  /** Probes the converter unless it has been heard since then. False once it is known to be away. */
  readonly mayAnswer: (since: number) => boolean;
}

interface Question {
  readonly query: Query;
  readonly resolve: (reply: Reply) => void;
  readonly reject: (error: Error) => void;
}

/** The connection ended before the answer came. */
class Interrupted extends Error {}

export class ConverterNames {
  private connection: Promise<NameConnection> | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly dial: () => Promise<Service>,
  ) {}

  /** A converter that has restarted resets the connection at its next use, so the query gets a second one. */
  ask(query: Query, signal: AbortSignal): Promise<Reply> {
    const once = async (): Promise<Reply> => (await unlessAborted(this.connect(), signal)).ask(query, signal);
    return once().catch((error: unknown) => (error instanceof Interrupted ? once() : Promise.reject(error)));
  }

  private connect(): Promise<NameConnection> {
    const forget = (): void => void (this.connection = undefined);
    if (this.connection) return this.connection;
    this.connection = this.dial().then((service) => new NameConnection(this.clock, service, forget));
    this.connection.catch(forget);
    return this.connection;
  }
}

class NameConnection {
  private readonly waiting = new Set<Question>();
  /** By an id of our own, since two applications may choose the same. */
  private readonly sent = new Map<number, Question>();
  private lastId = 0;
  private readonly stream: Stream;
  /** When it last had an answer, or began to wait for one. */
  private activeAt: number;
  private cancelTimer: (() => void) | undefined;
  private closed = false;

  constructor(
    private readonly clock: Clock,
    private readonly service: Service,
    private readonly onClose: () => void,
  ) {
    const stream = (this.stream = service.stream);
    this.activeAt = clock.now();
    stream.handlers = { onReadable: () => this.read(), onWritable: () => this.send(), onClose: () => this.close() };
    if (stream.state === 'closed') this.close();
    else this.watch();
  }

  ask(query: Query, signal: AbortSignal): Promise<Reply> {
    if (this.closed) return Promise.reject(new Interrupted());
    if (signal.aborted) return Promise.reject(CANCELLED);
    return new Promise((resolve, reject) => {
      const question = { query, resolve, reject };
      signal.addEventListener('abort', () => {
        this.waiting.delete(question);
        reject(CANCELLED);
      });
      this.waiting.add(question);
      this.send();
    });
  }

  private send(): void {
    for (const question of this.waiting) {
      do this.lastId = (this.lastId + 1) % IDS;
      while (this.sent.has(this.lastId));
      if (this.sent.size >= MAX_SENT || !putMessage(this.stream, withId(question.query.bytes, this.lastId))) return;
      this.waiting.delete(question);
      this.sent.set(this.lastId, question);
      if (this.sent.size === 1) this.noteActive();
    }
  }

  private read(): void {
    for (let bytes; (bytes = takeMessage(this.stream));) {
      const id = readReply(bytes)?.id ?? -1;
      const question = this.sent.get(id);
      const reply = question && readReply(withId(bytes, question.query.id));
      if (!reply || !answers(reply, question.query)) return this.close();
      this.sent.delete(id);
      this.noteActive();
      question.resolve(reply);
    }
    if (this.stream.ended) this.close();
    else this.send();
  }

  private noteActive(): void {
    this.activeAt = this.clock.now();
    this.watch();
  }

  private watch(): void {
    const { clock, activeAt } = this;
    this.cancelTimer?.();
    this.cancelTimer = clock.schedule(this.sent.size > 0 ? LOOK_EVERY_MS : IDLE_MS, () => {
      if (clock.now() < activeAt + SILENCE_LIMIT_MS && this.service.mayAnswer(activeAt)) this.watch();
      else this.close();
    });
  }

  private close(): void {
    if (this.closed) return;
    this.closed = true;
    this.cancelTimer?.();
    this.stream.abort();
    this.onClose();
    for (const { reject } of [...this.sent.values(), ...this.waiting]) reject(new Interrupted());
  }
}
