// One connection to a converter, from its SYN to the reply. Probes and dials all go through here.
import type { ConvertClient, ConvertOutcome } from '../../convert/client.ts';
import { offerExtensions } from '../../convert/extensions.ts';
import { KEY_LENGTH } from '../../mptcp/handshake/keys.ts';
import type { ConnectOptions } from '../../mptcp/options.ts';
import type { Interference, PathObserver, Stream } from '../../mptcp/stream.ts';
import type { Endpoint } from '../../packet/address.ts';
import type { Path } from '../../tcp/link.ts';
import { type Clock, connectionOptions, type Context } from '../context.ts';
import type { Approach } from './dial-modes.ts';

/** Under the time after which a SYN is repeated. */
const ABANDON_AFTER_MS = 700;

export type ExchangeOutcome =
  | ConvertOutcome
  | { readonly kind: 'synDataRemoved' }
  /** The settings require these extensions, and they were not agreed. */
  | { readonly kind: 'lacking'; readonly extensions: readonly string[] };

/** A connection's paths now. The stream is undefined while it is being made. */
export type Paths = (stream: Stream | undefined) => readonly Path[];

export interface ExchangeOptions {
  readonly client: ConvertClient;
  readonly approach: Approach;
  readonly paths: Paths;
  /** Left out, the exchange is a probe. */
  readonly destination?: Endpoint;
  readonly alternatives?: readonly Endpoint[];
  /** The enrolment's, if it is with this converter. */
  readonly secret?: Uint8Array;
  readonly observe?: (stream: Stream) => PathObserver;
}

/** Calls `onOutcome` once, and never before it returns. The result cancels the exchange, if that is still to come. */
export function exchange(
  context: Context,
  options: ExchangeOptions,
  onOutcome: (outcome: ExchangeOutcome, stream: Stream) => void,
): () => void {
  const { client, approach, destination, secret } = options;
  const { mode, path } = approach;
  const { extensions, sleepSeconds } = context.settings();
  const knownAsPlait = client.isPlait || secret !== undefined;
  // Extensions start with the handshake, so they need MPTCP and a request in the SYN.
  const mayExtend = knownAsPlait && destination !== undefined && mode.synData && mode.transport !== 'tcp';
  const key = new Uint8Array(KEY_LENGTH);
  context.fillRandom(key);
  const offer = offerExtensions(extensions, mayExtend, { secret, key, inactivitySeconds: sleepSeconds });
  const request = client.prepare({ destination, extensions: offer.tlvs }, path.address);
  const opening = {
    synData: mode.synData ? request.bytes : undefined,
    extensions: offer.terms,
  };
  const waiter = new Waiter();
  const stream = connect(context, options, opening, waiter);
  waiter.observer = options.observe?.(stream);
  let finished = false;
  const finish = (): void => {
    finished = true;
    waiter.onSynDataRemoved = undefined;
  };
  const cancel = (): void => {
    if (!finished) abandon(context.stack, stream);
    finish();
  };
  const conclude = (outcome: ConvertOutcome): ExchangeOutcome => {
    const lacking = outcome.kind === 'connected' ? offer.conclude(stream, outcome.extensions) : [];
    if (lacking.length === 0 && outcome.kind !== 'notAuthorized') return outcome;
    stream.abort();
    // A probe has shown meanwhile that extensions can be asked for, and either end may require one.
    if (destination && !knownAsPlait && client.isPlait) return { kind: 'retry', reason: 'extensions' };
    return lacking.length > 0 ? { kind: 'lacking', extensions: lacking } : outcome;
  };

  waiter.onSynDataRemoved = () => {
    cancel();
    onOutcome({ kind: 'synDataRemoved' }, stream);
  };
  if (!mode.synData) stream.write(request.bytes);
  request.readReply(stream, (outcome) => {
    if (finished) return;
    finish();
    onOutcome(conclude(outcome), stream);
  });
  return cancel;
}

/** Tells the exchange if its SYN's data was removed, and passes all other events to the connection's observer. */
class Waiter implements PathObserver {
  onSynDataRemoved: (() => void) | undefined;
  observer: PathObserver | undefined;

  onInterference(cause: Interference, path: Path): void {
    if (cause === 'synDataRemoved') this.onSynDataRemoved?.();
    else this.observer?.onInterference?.(cause, path);
  }

  onStall(path: Path): void {
    this.observer?.onStall?.(path);
  }

  onJoin(path: Path, joined: boolean): void {
    this.observer?.onJoin?.(path, joined);
  }
}

/** A function of its own, so that the closures that the stream keeps do not hold the dial's state in memory. */
function connect(
  context: Context,
  { client, approach, paths, alternatives }: ExchangeOptions,
  { synData, extensions }: Pick<ConnectOptions, 'synData' | 'extensions'>,
  observer: PathObserver,
): Stream {
  let stream: Stream | undefined = undefined;
  const options = {
    synData,
    extensions,
    // The first connection is dialled before a probe has shown whose converter it is.
    confirmFallback: (): boolean => client.isPlait,
    path: approach.path,
    remote: approach.endpoint,
    paths: (): readonly Path[] => paths(stream),
    alternatives,
    multipath: approach.mode.transport !== 'tcp' && (1 as const),
    keepSyn: true,
    observer,
    ...connectionOptions(context),
  };
  stream = context.stack.connect(options);
  // The stack has copied it.
  options.synData = undefined;
  return stream;
}

/** Lets a handshake finish before the reset, because Linux counts one that is reset midway as a fallback. */
function abandon(clock: Clock, stream: Stream): void {
  const abort = (): void => stream.abort();
  if (stream.state !== 'connecting') {
    stream.handlers = {};
    return abort();
  }
  stream.handlers = { onOpen: abort, onClose: clock.schedule(ABANDON_AFTER_MS, abort) };
}
