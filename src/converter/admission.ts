// Admission control: screens SYNs, reads each request from the SYN or after the handshake, and refuses bad ones.
import { LRUCache } from 'lru-cache';
import {
  type ConvertError,
  type Decoded,
  decodeMessage,
  encodeMessage,
  ErrorCode,
  type Extensions,
  type Message,
} from '../convert/message.ts';
import { readMessage } from '../convert/read.ts';
import { checkRequest, errorWith, NOT_AUTHORIZED, RESOURCE_EXCEEDED, UNSUPPORTED_VERSION } from '../convert/request.ts';
import { encodeSeenAs } from '../convert/seen-as.ts';
import type { Stream } from '../mptcp/stream.ts';
import { type Endpoint, formatEndpoint } from '../packet/address.ts';
import type { IncomingSyn, Stack, SynVerdict } from '../stack/api.ts';
import { type Access, clientAt } from './access.ts';
import { errorCounter, type RelayCounters } from './counters.ts';
import type { Client } from './dialer.ts';
import type { Quotas, Recipient } from './quotas.ts';

/** How long a client may take over a request that was not in its SYN. */
export const REQUEST_TIMEOUT_MS = 10_000;
/** Connections still to send their request. Past this the oldest is closed, so idle ones cannot fill the table. */
export const MAX_AWAITED_REQUESTS = 4_096;
/** Under the first retransmission timeout, so that a spoofed address is sent a last reply only once. */
const UNPROVEN_LINGER_MS = 900;
/** How long a client has to read a last reply and close. */
const LINGER_MS = 5_000;
/** Verdicts wait only from the screen to the next poll, so this is far more than one batch of packets. */
const MAX_SCREENED = 8_192;

/** A request that is authorised and well formed. */
export interface Request {
  readonly stream: Stream;
  readonly message: Message;
  readonly client: Client;
  /** It cannot have been made up by someone who spoofs addresses. */
  readonly proven: boolean;
}

type Verdict = Omit<Request, 'stream'> | { readonly error: ConvertError; readonly extensions?: Extensions };

export interface AdmissionOptions {
  readonly stack: Stack;
  readonly quotas: Quotas;
  readonly counters: RelayCounters;
  readonly access: () => Access;
  readonly onRequest: (request: Request) => void;
  /** Told of each request from an address that is not served. It may be spoofed. */
  readonly onUnserved?: (address: string) => void;
  /** Offered a connection whose first bytes are no Convert message. Returns whether it has taken it. */
  readonly onForeign?: (stream: Stream, bytes: Buffer) => boolean;
}

export class Admission {
  /** A cookie may be verified only once, so the screen's verdict is kept for the stream that follows it. */
  private readonly screened = new LRUCache<string, Verdict>({ max: MAX_SCREENED });
  private readonly awaited = new Set<Stream>();

  constructor(private readonly options: AdmissionOptions) {}

  screen({ data, local, remote }: IncomingSyn): SynVerdict {
    const decoded = decodeMessage(data);
    if (decoded.kind === 'zeroLength') return 'reset';
    // Some networks drop or remove a SYN's data, so a client may send its request after the handshake.
    if (decoded.kind === 'incomplete' && this.options.access().mayServe(remote.address)) return 'accept';
    if (decoded.kind === 'incomplete' || decoded.kind === 'foreign') {
      this.options.counters.synsIgnored++;
      return 'ignore';
    }
    const verdict = this.evaluate(decoded, data, remote, false);
    const recipient = this.options.access().lists(remote.address) ? 'listed' : 'stranger';
    if ('error' in verdict && !this.mayReport(verdict.error, clientAt(remote.address), recipient)) {
      // A flood must not keep a listed client from its cookie: a SYN cookie costs no state, and proves the address.
      return verdict.error.code === ErrorCode.missingCookie ? 'stateless' : 'ignore';
    }
    this.screened.set(keyOf(local, remote), verdict);
    return 'error' in verdict ? 'hold' : 'authorized';
  }

  receive(stream: Stream): void {
    if (stream.state !== 'held') return this.awaitRequest(stream);
    const key = keyOf(stream.local, stream.remote);
    const verdict = this.screened.get(key);
    this.screened.delete(key);
    if (!verdict) return stream.discard();
    readMessage(stream, { onMessage: () => this.act(stream, verdict), onClose: () => {} });
  }

  /** Answers with an error, within the limit on their rate (section 6.2.5). */
  refuse({ stream, client, proven }: Request, error: ConvertError): void {
    if (this.mayReport(error, client, proven ? 'proven' : 'listed')) this.replyAndClose({ stream, client }, { error });
    else drop(stream);
  }

  /** Ends with a FIN, since a reset could overtake the reply (section 6.2.2). The client does the resetting. */
  replyAndClose({ stream, client }: { stream: Stream; client?: Client }, reply: Message): void {
    const { stack } = this.options;
    const bytes = encodeMessage(reply);
    const held = stream.state === 'held';
    let cancel = stack.schedule(held ? UNPROVEN_LINGER_MS : LINGER_MS, () =>
      held ? stream.discard() : stream.abort(),
    );
    const onReadable = (): void => stream.consume(stream.readable);
    stream.handlers = {
      onReadable,
      onOpen: () => {
        client?.spendCookie?.();
        cancel();
        cancel = stack.schedule(LINGER_MS, () => stream.abort());
        stream.end();
      },
      onClose: (failure) => {
        if (failure?.kind !== 'aborted') client?.spendCookie?.();
        cancel();
      },
    };
    stream.write(bytes);
    if (held) stream.accept(bytes.length);
    else stream.end();
    onReadable();
  }

  private awaitRequest(stream: Stream): void {
    const { stack, counters } = this.options;
    if (this.awaited.size >= MAX_AWAITED_REQUESTS) {
      const [oldest] = this.awaited;
      this.awaited.delete(oldest!);
      oldest!.abort();
    }
    this.awaited.add(stream);
    const cancel = stack.schedule(REQUEST_TIMEOUT_MS, () => stream.abort());
    const stopWaiting = (): void => {
      cancel();
      this.awaited.delete(stream);
    };
    readMessage(stream, {
      onClose: () => {
        stopWaiting();
        counters.requestsMissing++;
      },
      onMessage: (decoded, bytes) => {
        stopWaiting();
        if (decoded.kind === 'foreign' && this.options.onForeign?.(stream, bytes)) return;
        if (decoded.kind === 'incomplete' || decoded.kind === 'foreign' || decoded.kind === 'zeroLength') {
          counters.requestsMissing++;
          return stream.abort();
        }
        counters.requestsAfterHandshake++;
        const verdict = this.evaluate(decoded, bytes, stream.remote, true);
        const { address } = stream.remote;
        const recipient = this.options.access().lists(address) ? 'proven' : 'provenStranger';
        if ('error' in verdict && !this.mayReport(verdict.error, clientAt(address), recipient)) drop(stream);
        else this.act(stream, verdict);
      },
    });
  }

  private evaluate(decoded: Decoded, data: Uint8Array, from: Endpoint, handshakeDone: boolean): Verdict {
    const access = this.options.access();
    if (!('length' in decoded)) return { error: UNSUPPORTED_VERSION };
    const bytes = data.subarray(0, decoded.length);
    if (decoded.kind !== 'message') {
      // An echo is as large as its request: it goes only where it cannot be a stranger's reflection.
      if (!handshakeDone && !access.lists(from.address)) return { error: NOT_AUTHORIZED };
      const code = decoded.kind === 'malformed' ? ErrorCode.malformedMessage : ErrorCode.unsupportedMessage;
      return { error: errorWith(code, bytes) };
    }
    const { message } = decoded;
    const client = access.authorize(message, from);
    if ('code' in client) {
      if (client.code !== ErrorCode.notAuthorized) return { error: client };
      if (!message.cookie) this.options.onUnserved?.(from.address);
      return { error: client, extensions: encodeSeenAs(message, from) };
    }
    const error = checkRequest(message, bytes);
    return error ? { error } : { message, client, proven: handshakeDone || client.device !== undefined };
  }

  private act(stream: Stream, verdict: Verdict): void {
    const { quotas, counters } = this.options;
    if ('error' in verdict) return this.replyAndClose({ stream }, verdict);
    const { message, client, proven } = verdict;
    const request = { stream, message, client, proven };
    if (stream.state === 'open') request.client.spendCookie?.();
    if (!quotas.allowsRequest(request.client)) {
      counters.limitedRequestsPerSecondPerClient++;
      return this.refuse(request, RESOURCE_EXCEEDED);
    }
    counters.requests++;
    stream.setPeerClass('authorized');
    this.options.onRequest(request);
  }

  private mayReport(error: ConvertError, client: Client, recipient: Recipient): boolean {
    const { quotas, counters } = this.options;
    counters[errorCounter(error.code)]++;
    if (quotas.allowsError(client, recipient)) return true;
    counters.errorsSuppressed++;
    return false;
  }
}

function keyOf(local: Endpoint, remote: Endpoint): string {
  return `${formatEndpoint(remote)} ${formatEndpoint(local)}`;
}

/** A held SYN is forgotten, and the client will repeat it. An open connection would only hang, so it is reset. */
function drop(stream: Stream): void {
  stream.handlers = {};
  if (stream.state === 'held') stream.discard();
  else stream.abort();
}
