// The client's side of RFC 8803: what to send a converter, and what its answer means.
import type { Failure, Stream } from '../mptcp/stream.ts';
import type { Endpoint } from '../packet/address.ts';
import { OptionKind } from '../packet/option-kind.ts';
import { type DatagramOffer, decodeOffer } from './datagram-offer.ts';
import {
  type ConvertError,
  cookieBinding,
  type Decoded,
  encodeMessage,
  ErrorCode,
  type Extensions,
  type Message,
  VERSION,
} from './message.ts';
import { AGENT_ID_LENGTH, decodePreferences, encodePreferences, PREFERENCES_TYPE } from './preferences.ts';
import { readMessage } from './read.ts';
import { decodeOptions, type MultipathOffer, multipathOffer, type TcpOption } from './tcp-options.ts';
import { decodeSeenAs } from './seen-as.ts';

/** How often one connection may follow a `retry` outcome. An address that keeps changing could ask for ever. */
export const MAX_RETRIES = 3;
/** What a delay of zero stands for (section 6.2.8). */
const DEFAULT_BACK_OFF_MS = 30_000;
const MAX_CACHED_COOKIES = 16;
const MAX_COOKIE_LENGTH = 256;
const NO_EXTENSIONS: Extensions = new Map();
const MULTIPATH: TcpOption = { kind: OptionKind.mptcp, value: new Uint8Array(0) };

export interface ConvertRequest {
  /** Left out, the request is an Info TLV: a cheap probe of the converter, the path, and our right to use them. */
  readonly destination?: Endpoint;
  /** For the SYN to the server. By default MPTCP, which obliges the converter to return the server's options. */
  readonly options?: readonly TcpOption[];
  /** Left out of the message unless the converter is known to be Plait's. */
  readonly extensions?: Extensions;
}

/** After `connected` the stream is the caller's and holds only the server's bytes. After any other it is closed. */
export type ConvertOutcome =
  | {
      readonly kind: 'connected';
      /** Empty if the converter did not say. */
      readonly serverOptions: readonly TcpOption[];
      /** Set if the server answered with MPTCP. */
      readonly serverMultipath: MultipathOffer | undefined;
      readonly extensions: Extensions;
    }
  | { readonly kind: 'info'; readonly supportedOptions: readonly number[]; readonly extensions: Extensions }
  /** The client has learned something: prepare the request again and dial again, at most `MAX_RETRIES` times. */
  | { readonly kind: 'retry'; readonly reason: 'cookie' | 'version' | 'options' | 'extensions' }
  /** The server answered with a reset. */
  | { readonly kind: 'serverRefused' }
  /** `code` is the Code field of the ICMP or ICMPv6 message, by the destination's family. */
  | { readonly kind: 'serverUnreachable'; readonly code: number }
  /** This client, or this destination, is not allowed. An Info request tells which. See seen-as.ts. */
  | { readonly kind: 'notAuthorized'; readonly seenAs?: string }
  /** The converter is out of resources or off the network, and wants no request for `delayMs`. */
  | { readonly kind: 'backOff'; readonly cause: 'resources' | 'network'; readonly delayMs: number }
  /** Any other error. `reason` completes "The converter ...". */
  | { readonly kind: 'rejected'; readonly code: number; readonly reason: string }
  /** The stream did not start with a valid reply: stop using this converter on this network (section 8). */
  | { readonly kind: 'meddled' }
  /** The connection to the converter failed, or was aborted, before any reply. */
  | { readonly kind: 'failed'; readonly failure: Failure };

export interface Exchange {
  /** Pass these as `synData`, or write them first where the network drops data in a SYN. */
  readonly bytes: Buffer;
  /** Takes over the stream's handlers until it calls `onOutcome`, exactly once. `Stream.abort` cancels it. */
  readReply(stream: Stream, onOutcome: (outcome: ConvertOutcome) => void): void;
}

export interface ConvertClientOptions {
  readonly now: () => number;
  /** Names this client to a Plait converter. Without it no Info request asks whether the converter is one. */
  readonly fillRandom?: (bytes: Uint8Array) => void;
  /** Whether downloads should come on every subflow at once. The next request of any kind changes open ones too. */
  readonly redundant?: () => boolean;
  /** An enrolled device's cookie for one request, a multiple of four bytes long. See `cookieBinding`. */
  readonly deviceCookie?: (binding: () => Uint8Array) => Uint8Array | undefined;
}

/** What a client remembers of one converter. */
export class ConvertClient {
  /** As of the last answer to Info: false if the converter carries no datagrams, undefined before any answer. */
  datagramOffer: DatagramOffer | false | undefined;
  /** Address-bound cookies, by the local address that they were given to. */
  private readonly cookies = new Map<string, Uint8Array>();
  private readonly refusedOptions = new Set<number>();
  private preferences = { agent: new Uint8Array(AGENT_ID_LENGTH), serial: 0, redundant: false };
  private vendor: 'plait' | 'other' | undefined;
  private quietUntil = -Infinity;

  constructor(private readonly options: ConvertClientOptions) {
    options.fillRandom?.(this.preferences.agent);
  }

  /** Known once an Info request has been answered, or a device's cookie has been made for it. */
  get isPlait(): boolean {
    return this.vendor === 'plait';
  }

  /** How much longer the converter has asked to be left alone. */
  get backOffMs(): number {
    return Math.max(0, this.quietUntil - this.options.now());
  }

  /** One exchange for each connection to the converter. `from` is the local address that it will leave from. */
  prepare(request: ConvertRequest, from: string): Exchange {
    // Section 6.2.5 forbids the two kinds that are padding.
    const isSent = ({ kind }: TcpOption): boolean => kind > OptionKind.noOperation && !this.refusedOptions.has(kind);
    const options = (request.options ?? [MULTIPATH]).filter(isSent);
    const connect = request.destination && { peer: request.destination, options };
    const info = connect ? undefined : true;
    const sent: Message = { info, connect };
    // Only Plait converters enrol devices, so a cookie for one may vouch for the private TLVs from the start.
    const extensions = this.withPreferences(request.extensions);
    const deviceCookie = this.options.deviceCookie?.(() => cookieBinding({ info, connect, extensions }));
    if (deviceCookie) this.vendor = 'plait';
    if (this.isPlait) sent.extensions = extensions;
    else if (sent.info && this.vendor === undefined) sent.extensions = this.withPreferences(undefined);
    sent.cookie = deviceCookie ?? this.cookies.get(from);
    return {
      bytes: encodeMessage(sent),
      readReply: (stream, onOutcome) =>
        readMessage(stream, {
          onMessage: (decoded) => {
            const outcome = this.interpret(decoded, sent, from);
            if (outcome.kind !== 'connected') stream.abort();
            onOutcome(outcome);
          },
          onClose: (failure) => onOutcome(failure ? { kind: 'failed', failure } : { kind: 'meddled' }),
        }),
    };
  }

  private withPreferences(extensions: Extensions | undefined): Extensions | undefined {
    if (!this.options.fillRandom) return extensions;
    const redundant = this.options.redundant?.() ?? false;
    const { agent, serial, redundant: before } = this.preferences;
    if (redundant !== before) this.preferences = { agent, serial: (serial + 1) & 0xff, redundant };
    return new Map(extensions).set(PREFERENCES_TYPE, encodePreferences(this.preferences));
  }

  private interpret(decoded: Decoded, sent: Message, from: string): ConvertOutcome {
    if (decoded.kind === 'unsupportedVersion') return rejected(ErrorCode.unsupportedVersion);
    if (decoded.kind !== 'message') return { kind: 'meddled' };
    const { error, connect, info, extendedHeader, supportedExtensions, extensions = NO_EXTENSIONS } = decoded.message;
    if (error) {
      const outcome = this.interpretError(error, sent, from);
      return outcome.kind === 'notAuthorized' ? { ...outcome, seenAs: decodeSeenAs(extensions) } : outcome;
    }
    // Only a client sends these: something is echoing our bytes.
    if (connect || info) return { kind: 'meddled' };
    if (sent.info) {
      this.datagramOffer = decodeOffer(extensions) ?? false;
      if (sent.extensions) this.vendor = decodePreferences(extensions) ? 'plait' : 'other';
      return supportedExtensions
        ? { kind: 'info', supportedOptions: supportedExtensions, extensions }
        : { kind: 'meddled' };
    }
    const serverOptions = (extendedHeader && decodeOptions(extendedHeader)) ?? [];
    return { kind: 'connected', serverOptions, serverMultipath: multipathOffer(serverOptions), extensions };
  }

  private interpretError({ code, value }: ConvertError, sent: Message, from: string): ConvertOutcome {
    switch (code) {
      case ErrorCode.connectionReset:
        return { kind: 'serverRefused' };
      case ErrorCode.destinationUnreachable:
        return { kind: 'serverUnreachable', code: value[0]! };
      case ErrorCode.resourceExceeded:
      case ErrorCode.networkFailure: {
        const delayMs = value[0]! * 1000 || DEFAULT_BACK_OFF_MS;
        this.quietUntil = this.options.now() + delayMs;
        return { kind: 'backOff', cause: code === ErrorCode.resourceExceeded ? 'resources' : 'network', delayMs };
      }
      case ErrorCode.missingCookie:
        return this.keepCookie(from, value.subarray(1)) ? { kind: 'retry', reason: 'cookie' } : rejected(code);
      case ErrorCode.notAuthorized:
        // A cached cookie goes stale when a NAT or the converter's key changes. Without it we are given a new one.
        if (!sent.cookie || sent.cookie !== this.cookies.get(from)) return { kind: 'notAuthorized' };
        this.cookies.delete(from);
        return { kind: 'retry', reason: 'cookie' };
      case ErrorCode.unsupportedVersion:
        // If it lists the version that we sent, the network changed our header.
        return value.includes(VERSION) ? { kind: 'retry', reason: 'version' } : rejected(code);
      case ErrorCode.unsupportedTcpOption: {
        const refused = sent.connect?.options.filter(({ kind }) => value.includes(kind)) ?? [];
        for (const { kind } of refused) this.refusedOptions.add(kind);
        return refused.length > 0 ? { kind: 'retry', reason: 'options' } : rejected(code);
      }
      case ErrorCode.unsupportedMessage:
        if (!sent.extensions) return rejected(code);
        this.vendor = 'other';
        return { kind: 'retry', reason: 'extensions' };
      default:
        return rejected(code);
    }
  }

  private keepCookie(from: string, cookie: Uint8Array): boolean {
    if (cookie.length === 0 || cookie.length > MAX_COOKIE_LENGTH) return false;
    if (this.cookies.size >= MAX_CACHED_COOKIES) this.cookies.clear();
    this.cookies.set(from, cookie);
    return true;
  }
}

const REASONS: Readonly<Record<number, string>> = {
  [ErrorCode.unsupportedVersion]: 'speaks no version of Convert that Plait does',
  [ErrorCode.malformedMessage]: 'found the request malformed',
  [ErrorCode.unsupportedMessage]: 'does not support the request',
  [ErrorCode.missingCookie]: 'asked for a cookie but gave no usable one',
  [ErrorCode.unsupportedTcpOption]: 'refused a TCP option',
};

function rejected(code: number): ConvertOutcome {
  return { kind: 'rejected', code, reason: REASONS[code] ?? `answered with error ${code}` };
}
