// The control socket's serving end. A connection carries one request and its reply.
import { once } from 'node:events';
import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { controlAddress, controlDirectory, type Paths, type Role } from '../host/paths.ts';
import { makePrivateDirectory } from '../host/private-directory.ts';
import { codeOf, isDiskFault } from '../host/text.ts';
import { isProof, prove, randomText, tokenFile } from './access.ts';
import { connectControl } from './client.ts';
import { readLine, writeLine } from './lines.ts';
import type { Dispatch } from './rpc.ts';
import { withShortPath } from './socket-path.ts';
import { makeSpareHome, servedPaths } from './spare-home.ts';

export interface ControlServer {
  close(): void;
}

const MAX_CLIENTS = 64;
const MAX_GREETING_BYTES = 256;
const MAX_REQUEST_BYTES = 2_000_000;
const REQUEST_TIMEOUT_MS = 10_000;

/** Rejects if this instance is running already, so call it before taking anything else that two would fight over. */
export async function serveControl(paths: Paths, role: Role, dispatch: Dispatch): Promise<ControlServer> {
  const former = servedPaths(paths, role);
  if (await isAnswering(controlAddress(former, role))) throw alreadyRunning(paths, role);
  if (former !== paths) removeFiles(former, role);
  try {
    return await serveAt(paths, role, dispatch);
  } catch (error) {
    if (!isDiskFault(error)) throw error;
    const spare = makeSpareHome(paths);
    if (spare) return serveAt(spare, role, dispatch);
    const remedy = 'Make room on that disk, or set PLAIT_HOME to another.';
    throw new Error(`Plait cannot write to ${paths.state} (${codeOf(error)}). ${remedy}`, { cause: error });
  }
}

async function serveAt(paths: Paths, role: Role, dispatch: Dispatch): Promise<ControlServer> {
  const directory = controlDirectory(paths);
  makePrivateDirectory(directory);
  if (process.platform === 'win32') (await import('../host/windows/access.ts')).restrictToUser(directory);
  else chmodSync(directory, 0o700);

  const token = randomText();
  const clients = new Set<Socket>();
  const server = createServer((socket) => {
    clients.add(socket);
    socket.on('error', () => {}).once('close', () => clients.delete(socket));
    answer(socket, token, dispatch).catch(() => socket.destroy());
  });
  server.maxConnections = MAX_CLIENTS;
  await listen(server, paths, role);
  // Running out of descriptors fails one accept, not the server.
  server.on('error', () => {});
  const close = (): void => {
    if (!server.listening) return;
    removeFiles(paths, role);
    server.close();
    for (const socket of clients) socket.destroy();
  };
  try {
    writeFileSync(tokenFile(paths, role), token, { mode: 0o600 });
  } catch (error) {
    close();
    throw error;
  }
  return { close };
}

function removeFiles(paths: Paths, role: Role): void {
  try {
    rmSync(tokenFile(paths, role), { force: true });
    if (process.platform !== 'win32') rmSync(controlAddress(paths, role), { force: true });
  } catch {
    // The disk has turned read-only. Files that nothing answers for do no harm.
  }
}

async function isAnswering(address: string): Promise<boolean> {
  const other = await connectControl(address).catch(() => undefined);
  other?.destroy();
  return other !== undefined;
}

function alreadyRunning(paths: Paths, role: Role): Error {
  return new Error(`A Plait ${role} is already running from ${paths.state}. Stop it, or set another PLAIT_HOME.`);
}

async function listen(server: Server, paths: Paths, role: Role): Promise<void> {
  const address = controlAddress(paths, role);
  const bind = (): Promise<unknown> => withShortPath(address, (path) => once(server.listen(path), 'listening'));
  try {
    await bind();
  } catch (error) {
    if (codeOf(error) !== 'EADDRINUSE') throw error;
    if (process.platform === 'win32' || (await isAnswering(address))) throw alreadyRunning(paths, role);
    // A killed process left it behind.
    rmSync(address, { force: true });
    await bind();
  }
}

async function answer(socket: Socket, token: string, dispatch: Dispatch): Promise<void> {
  const deadline = setTimeout(() => socket.destroy(), REQUEST_TIMEOUT_MS).unref();
  let request: Record<string, unknown>;
  try {
    const greeting = (await readLine(socket, MAX_GREETING_BYTES)) as Record<string, unknown>;
    const challenge = randomText();
    writeLine(socket, { proof: prove(token, 'server', greeting.challenge), challenge });
    request = (await readLine(socket, MAX_REQUEST_BYTES)) as Record<string, unknown>;
    if (!isProof(request.proof, token, 'client', challenge)) throw new Error('The client does not know the token.');
  } finally {
    clearTimeout(deadline);
  }
  writeLine(socket, await dispatch(request.method, request.params));
  socket.end();
}
