// Reaches a converter's management port: on our own stack if that works, and by an ordinary socket if not.
import { lookup } from 'node:dns/promises';
import { connect } from 'node:net';
import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TLSSocket } from 'node:tls';
import { codeOf, messageOf } from '../host/text.ts';
import type { Stream } from '../mptcp/stream.ts';
import { canonicalAddress, type Endpoint, familyOf, formatEndpoint } from '../packet/address.ts';
import { toDuplex } from '../streams/duplex.ts';
import { installKeys, protocolsFor } from './ao-keying.ts';
import { type EnrolmentStatus, type ManagementClientOptions, ManagementError, type TcpAoUse } from './api.ts';
import { frame, MAX_CONVERTER_MESSAGE, readMessages } from './framing.ts';
import { MAX_ENDPOINTS } from './invitation.ts';
import { type ConverterMessage, converterMessageSchema, type DeviceMessage } from './messages.ts';
import { ANSWER_TIMEOUT_MS } from './timing.ts';
import { connectTls, type Credentials, WrongKeyError } from './tls.ts';

/** For TCP and TLS together, with one dial method. */
const DIAL_TIMEOUT_MS = 8000;
/** For a retry of the preferred method, when a fallback has just shown that the converter is up. */
const RETRY_PREFERRED_MS = 3000;
/** The links to try: the best may have died unnoticed. */
const RANKS = [0, 1, 2, 3];
/** RFC 8305 section 5. */
const STAGGER_MS = 250;

const REASONS: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'nothing listens there',
  ENETUNREACH: 'there is no route to it',
  EHOSTUNREACH: 'there is no route to it',
};

export interface Target {
  readonly endpoints: readonly Endpoint[];
  readonly pin: string;
  readonly credentials?: Credentials;
  /** Default `off`: a connection for one request is over before it would gain anything. */
  readonly tcpAo?: TcpAoUse;
  /** Goes inside an encrypted tunnel, or not at all. */
  readonly tunnelled?: boolean;
}

export type Dialer = Pick<ManagementClientOptions, 'connect' | 'connectSocket' | 'connectTunnelled' | 'lookUp'>;

interface Transport {
  readonly duplex: Duplex;
  readonly stream?: Stream;
}

/** Undefined when this method has no path to `remote`. */
type DialMethod = (remote: Endpoint, rank: number) => Transport | undefined | Promise<Transport | undefined>;

/** The device's end of a management connection. */
export class Channel {
  readonly messages: AsyncGenerator<ConverterMessage, void>;

  constructor(
    readonly socket: TLSSocket,
    readonly remote: Endpoint,
    private readonly transport: Transport,
  ) {
    this.messages = readMessages(socket, converterMessageSchema, MAX_CONVERTER_MESSAGE);
  }

  describe(): NonNullable<EnrolmentStatus['channel']> {
    const protocol = this.transport.stream?.protocol ?? 'tcp';
    return { protocol: protocol === 'tcp' ? 'tcp' : 'mptcp', tcpAo: this.transport.stream?.aoKeys?.secure ?? false };
  }

  send(message: DeviceMessage): void {
    if (this.socket.writable) this.socket.write(frame(message));
  }

  /** Sends one request, waits for an answer of that type or a refusal, and closes. */
  async ask<Type extends ConverterMessage['type']>(
    request: DeviceMessage,
    type: Type,
  ): Promise<Extract<ConverterMessage, { type: Type | 'refused' }>> {
    const timer = setTimeout(() => this.close('it did not answer'), ANSWER_TIMEOUT_MS);
    try {
      this.send(request);
      for await (const message of this.messages) {
        if (message.type === type || message.type === 'refused') return message as never;
      }
      throw new Error('it closed the connection');
    } catch (error) {
      throw new ManagementError(
        `The converter at ${formatEndpoint(this.remote)} failed: ${messageOf(error)}. Try again.`,
      );
    } finally {
      clearTimeout(timer);
      this.close();
    }
  }

  close(reason?: string): void {
    this.socket.destroy(reason === undefined ? undefined : new ManagementError(reason));
  }
}

export async function dial(target: Target, dialer: Dialer, signal: AbortSignal): Promise<Channel> {
  if (target.tunnelled) return dialTunnelled(target, dialer, signal);
  const remotes = await resolveAll(target.endpoints, dialer.lookUp);
  const failures = new Map<Endpoint, unknown>();
  const [best, ...fallbacks] = methodsOf(dialer, remotes, target.tcpAo ?? 'off');
  const run = (method: DialMethod, limitMs: number): Promise<Channel | undefined> =>
    race(remotes, method, target, { signal, limitMs }, failures);
  const first = await run(best!, DIAL_TIMEOUT_MS);
  if (first) return first;
  for (const method of fallbacks) {
    const channel = await run(method, DIAL_TIMEOUT_MS);
    if (!channel) continue;
    // A session lasts for days, and must not go without TCP-AO or MPTCP because the converter was just starting.
    const better = target.credentials && (await run(best!, RETRY_PREFERRED_MS));
    if (better) channel.close();
    return better ?? channel;
  }
  signal.throwIfAborted();
  if (failures.size === 0)
    throw new ManagementError('TCP-AO is required, but no link has native MPTCP to the converter.');
  const causes = [...failures].map(
    ([remote, error]) => `${formatEndpoint(remote)}: ${REASONS[codeOf(error) ?? ''] ?? messageOf(error)}`,
  );
  const remedy = [...failures.values()].some((error) => error instanceof WrongKeyError)
    ? 'Either this network intercepts connections, or the converter was set up afresh and you need a new invitation.'
    : 'Check that the converter runs, and that its management port is open.';
  throw new ManagementError(`The converter cannot be reached (${causes.join('; ')}). ${remedy}`);
}

/** The tunnel leads to the converter by itself, and keeps forged resets out without TCP-AO. */
async function dialTunnelled(target: Target, dialer: Dialer, signal: AbortSignal): Promise<Channel> {
  const method: DialMethod = async (_remote, rank) => {
    const stream = await dialer.connectTunnelled?.(rank);
    return stream && { stream, duplex: toDuplex(stream) };
  };
  const limits = { signal, limitMs: DIAL_TIMEOUT_MS };
  const channel = await race(target.endpoints.slice(0, 1), method, { ...target, tcpAo: 'off' }, limits, new Map());
  if (channel) return channel;
  signal.throwIfAborted();
  throw new ManagementError('The converter cannot be reached through an encrypted tunnel. Check that it runs.');
}

/** Best first. Some networks drop a SYN with TCP-AO, so the same path is tried without it too. */
function methodsOf(dialer: Dialer, remotes: readonly Endpoint[], use: TcpAoUse): DialMethod[] {
  const ownStack =
    (tcpAo: boolean): DialMethod =>
    (remote, rank) => {
      // Beside TCP-AO the converter has no room to announce an IPv6 address.
      const alternatives = remotes.filter(({ address }) => familyOf(address) !== familyOf(remote.address));
      // A slow answer must not cost a long-lived connection its MPTCP, so long as there is another method to try.
      const stream = dialer.connect?.(remote, { tcpAo: () => tcpAo, alternatives, keepSyn: use !== 'required' }, rank);
      return stream && { stream, duplex: toDuplex(stream) };
    };
  const ordinary: DialMethod = async (remote, rank) => {
    if (rank > 0) return undefined;
    return { duplex: await (dialer.connectSocket?.(remote) ?? connect({ host: remote.address, port: remote.port })) };
  };
  const unprotected = [ownStack(false), ordinary];
  return { off: unprotected, on: [ownStack(true), ...unprotected], required: [ownStack(true)] }[use];
}

/** The first pair of link and address to finish TLS wins, and the other attempts are dropped. */
async function race(
  remotes: readonly Endpoint[],
  method: DialMethod,
  { pin, credentials, tcpAo }: Target,
  { signal, limitMs }: { signal: AbortSignal; limitMs: number },
  failures: Map<Endpoint, unknown>,
): Promise<Channel | undefined> {
  if (signal.aborted) return undefined;
  const over = new AbortController();
  const open = new Set<Duplex>();
  let winner: Channel | undefined;
  const end = (): void => {
    over.abort();
    for (const duplex of open) duplex.destroy();
  };
  const attempt = async (remote: Endpoint, rank: number): Promise<void> => {
    const transport = await method(remote, rank);
    if (!transport) return;
    failures.set(remote, 'no answer');
    if (over.signal.aborted) return void transport.duplex.on('error', () => {}).destroy();
    open.add(transport.duplex);
    // The offer is made before the SYN+ACK has come. It costs nothing if TCP has gone on without the option.
    const socket = await connectTls(transport.duplex, pin, credentials, protocolsFor(transport.stream?.aoKeys));
    if (over.signal.aborted) return;
    if (!installKeys(socket, transport.stream?.aoKeys, 'device') && tcpAo === 'required') {
      socket.destroy();
      throw new Error('TCP-AO is required, and the converter or this network does not allow it');
    }
    winner = new Channel(socket, remote, transport);
    open.delete(transport.duplex);
    end();
  };
  const ended = new Promise((resolve) => over.signal.addEventListener('abort', resolve));
  const timer = setTimeout(end, limitMs);
  signal.addEventListener('abort', end);
  const attempts: Promise<unknown>[] = [];
  for (const [remote, rank] of RANKS.flatMap((rank) => remotes.map((remote) => [remote, rank] as const))) {
    if (over.signal.aborted) break;
    const next = attempt(remote, rank).catch((error: unknown) => over.signal.aborted || failures.set(remote, error));
    attempts.push(next);
    await Promise.race([next, ended, sleep(STAGGER_MS, undefined, { ref: false })]);
  }
  await Promise.race([Promise.all(attempts), ended]);
  clearTimeout(timer);
  signal.removeEventListener('abort', end);
  return winner;
}

async function systemLookUp(name: string): Promise<readonly string[]> {
  return (await lookup(name, { all: true })).map(({ address }) => address);
}

async function resolveAll(endpoints: readonly Endpoint[], lookUp = systemLookUp): Promise<Endpoint[]> {
  const lists = await Promise.all(
    endpoints.map(async ({ address, port }) => {
      const found = canonicalAddress(address) ? [address] : await lookUp(address).catch(() => []);
      return found.map((entry) => ({ address: canonicalAddress(entry) ?? entry, port }));
    }),
  );
  const remotes = lists.flat().slice(0, MAX_ENDPOINTS);
  if (remotes.length > 0) return remotes;
  const names = endpoints.map(({ address }) => address).join(', ');
  throw new ManagementError(`The converter's name (${names}) cannot be looked up. Check this laptop's network.`);
}
