// The real name service: the system's files, its resolver, and sockets to name servers.
import { createSocket, type Socket } from 'node:dgram';
import { getServers, lookup } from 'node:dns/promises';
import { on, once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { addAbortSignal } from 'node:stream';
import type { Host } from '../host.ts';
import { connectSocket } from '../portable/connect.ts';
import { codeOf } from '../text.ts';
import { canonicalAddress, familyOf } from '../../packet/address.ts';
import { answers, DNS_PORT, type Query, readQuery, readReply, type Reply } from './message.ts';
import type { NameServer, NameService, ResolverConfiguration } from './name-service.ts';
import { otherSourcesOf, parseHosts, parseNameServer, parseResolvConf } from './resolver-files.ts';
import { firstMessage, withLength } from './stream.ts';

/** Each takes a socket. Beyond this the oldest is given up, as it is the least likely to be answered. */
const MAX_EXCHANGES = 2_048;
const REPEAT_MS = 1_000;
const NO_SUCH_NAME = new Set(['ENOTFOUND', 'ENODATA', 'EAI_NODATA', 'EAI_ADDRFAMILY', 'EBADNAME']);
const HOSTS_FILE =
  process.platform === 'win32' ? `${process.env.SystemRoot}\\System32\\drivers\\etc\\hosts` : '/etc/hosts';

type Sockets = Pick<Host, 'openUdp' | 'connectTcp' | 'routeTo'>;

/** Without a host, its sockets are tied to no interface. */
export function systemNames(host?: Sockets): NameService {
  const resolvConf = parsedFile('/etc/resolv.conf', parseResolvConf);
  const nsswitch = parsedFile('/etc/nsswitch.conf', (text) => text);
  const underWay = new Set<AbortController>();
  return {
    hosts: parsedFile(HOSTS_FILE, parseHosts),
    configuration(): ResolverConfiguration {
      const file = resolvConf();
      if (process.platform === 'linux') return { ...file, otherSources: otherSourcesOf(nsswitch(), file.servers) };
      const servers =
        process.platform === 'win32' ? getServers().flatMap((text) => parseNameServer(text) ?? []) : file.servers;
      return { ...file, servers, otherSources: 'any' };
    },
    async lookUp(name, family) {
      try {
        return (await lookup(name, { family, all: true })).flatMap(({ address }) => canonicalAddress(address) ?? []);
      } catch (error) {
        if (NO_SUCH_NAME.has(codeOf(error) ?? '')) return [];
        throw error;
      }
    },
    async exchange(message, server, outer) {
      outer.throwIfAborted();
      const query = readQuery(message)!;
      const controller = new AbortController();
      const abort = (): void => controller.abort();
      const [oldest] = underWay;
      if (underWay.size >= MAX_EXCHANGES && underWay.delete(oldest!)) oldest!.abort();
      underWay.add(controller);
      outer.addEventListener('abort', abort);
      try {
        const reply = resolvConf().overTcp ? undefined : await overUdp(host, query, server, controller.signal);
        return reply && !reply.truncated ? reply.bytes : await overTcp(host, query, server, controller.signal);
      } finally {
        outer.removeEventListener('abort', abort);
        underWay.delete(controller);
      }
    },
  };
}

/** Reads the file again whenever it has changed. One that cannot be read counts as empty. */
function parsedFile<T>(path: string, parse: (text: string) => T): () => T {
  let cached: { readonly version: string; readonly value: T } | undefined;
  return () => {
    try {
      const { ino, size, mtimeMs } = statSync(path);
      const version = `${ino} ${size} ${mtimeMs}`;
      if (cached?.version !== version) cached = { version, value: parse(readFileSync(path, 'utf8')) };
      return cached.value;
    } catch {
      return parse('');
    }
  };
}

async function openSocket(host: Sockets | undefined, { address, interfaceName }: NameServer): Promise<Socket> {
  const family = familyOf(address);
  if (!host) return createSocket(`udp${family}`);
  if (interfaceName !== undefined) return host.openUdp(interfaceName, family);
  const route = host.routeTo(address);
  if (route.kind === 'device') return host.openUdp(route.device, family);
  if (route.kind === 'local') return createSocket(`udp${family}`);
  throw new Error(`There is no route to the name server ${address}.`);
}

/** A socket for each query gives each its own random port (RFC 5452 section 9.2). */
async function overUdp(
  host: Sockets | undefined,
  query: Query,
  server: NameServer,
  signal: AbortSignal,
): Promise<Reply> {
  const socket = await openSocket(host, server);
  const fail = (error: Error | null): unknown => error && socket.emit('error', error);
  const send = (): void => socket.send(query.bytes, fail);
  let timer: NodeJS.Timeout | undefined;
  try {
    socket.on('error', () => {}).connect(DNS_PORT, server.address);
    await once(socket, 'connect', { signal });
    const messages = on(socket, 'message', { signal }) as AsyncIterable<[Buffer]>;
    send();
    timer = setInterval(send, REPEAT_MS);
    for await (const [bytes] of messages) {
      const reply = readReply(bytes);
      if (reply && answers(reply, query)) return reply;
    }
    throw new Error(`${server.address} did not answer.`);
  } finally {
    clearInterval(timer);
    socket.close();
  }
}

/** RFC 7766 section 8. */
async function overTcp(
  host: Sockets | undefined,
  query: Query,
  server: NameServer,
  signal: AbortSignal,
): Promise<Buffer> {
  const { address, interfaceName } = server;
  const remote = { address, port: DNS_PORT };
  const connecting = host ? host.connectTcp(remote, { interfaceName, signal }) : connectSocket(remote, signal);
  const socket = addAbortSignal(signal, await connecting);
  socket.write(withLength(query.bytes));
  let received = Buffer.alloc(0);
  for await (const chunk of socket as AsyncIterable<Buffer>) {
    received = Buffer.concat([received, chunk]);
    const reply = firstMessage(received);
    if (reply) return reply;
  }
  throw new Error(`${address} closed the connection without an answer.`);
}
