// The control socket's calling end. It loads no schema, so that commands start quickly.
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { controlAddress, resolvePaths, SERVICE_HOME, type Paths, type Role } from '../host/paths.ts';
import { codeOf, messageOf } from '../host/text.ts';
import { isProof, prove, randomText, tokenFile } from './access.ts';
import type { AgentApi, AgentCall } from './api.ts';
import { readLine, writeLine } from './lines.ts';
import { ControlError, createCall, type Api, type Call, type Reply } from './rpc.ts';
import { withShortPath } from './socket-path.ts';
import { servedPaths } from './spare-home.ts';

const MAX_REPLY_BYTES = 256_000_000;
const GREETING_TIMEOUT_MS = 10_000;
/** Long enough for a speed test of several links. */
const REPLY_TIMEOUT_MS = 300_000;
const START: Readonly<Record<Role, string>> = { agent: '"plait up" or "plait agent"', converter: '"plait converter"' };

/** Each call makes its own connection, so there is nothing to close. With nothing running, the code is `absent`. */
export function controlClient<A extends Api>(role: Role, paths: Paths = usualPaths(role)): Call<A> {
  return createCall<A>((method, params) =>
    request(servedPaths(paths, role), role, method, params).catch((error: unknown) => {
      throw explain(error, paths, role);
    }),
  );
}

export function agentClient(paths?: Paths): AgentCall {
  return controlClient<AgentApi>('agent', paths);
}

/** Whether anything holds that instance's control socket. */
export async function isRunning(role: Role, paths: Paths = usualPaths(role)): Promise<boolean> {
  const socket = await connectControl(controlAddress(servedPaths(paths, role), role)).catch((error: unknown) => {
    const failure = explain(error, paths, role);
    if (failure.code !== 'absent') throw failure;
  });
  socket?.destroy();
  return socket !== undefined;
}

export function connectControl(address: string): Promise<Socket> {
  return withShortPath(address, async (path) => {
    const socket = connect(path);
    await once(socket, 'connect');
    return socket.on('error', () => {});
  });
}

/** The user's own instance, or failing that the converter that systemd runs. */
export function usualPaths(role: Role): Paths {
  const own = resolvePaths();
  if (role === 'agent' || process.env.PLAIT_HOME) return own;
  return (
    [own, resolvePaths(SERVICE_HOME)].find((paths) => existsSync(controlAddress(servedPaths(paths, role), role))) ?? own
  );
}

async function request(paths: Paths, role: Role, method: string, params: unknown): Promise<Reply> {
  const socket = await connectControl(controlAddress(paths, role));
  try {
    socket.setTimeout(GREETING_TIMEOUT_MS).once('timeout', () => socket.destroy());
    const challenge = randomText();
    writeLine(socket, { challenge });
    const greeting = (await readLine(socket, MAX_REPLY_BYTES)) as Record<string, unknown>;
    const token = readFileSync(tokenFile(paths, role), 'utf8');
    if (!isProof(greeting.proof, token, 'server', challenge)) throw new Error('Another program holds its socket.');
    socket.setTimeout(REPLY_TIMEOUT_MS);
    writeLine(socket, { proof: prove(token, 'client', greeting.challenge), method, params });
    return (await readLine(socket, MAX_REPLY_BYTES)) as Reply;
  } finally {
    socket.destroy();
  }
}

function explain(error: unknown, paths: Paths, role: Role): ControlError {
  switch (codeOf(error)) {
    case 'ENOENT':
    case 'ECONNREFUSED':
      return new ControlError(
        'absent',
        `No ${role} is running from ${paths.state}. Start one with ${START[role]}, or set PLAIT_HOME to its directory.`,
      );
    case 'EACCES':
    case 'EPERM':
      return new ControlError(
        'failed',
        `The ${role} in ${paths.state} belongs to another user. Run this as that user.`,
      );
    default:
      return new ControlError('failed', `The ${role} did not answer. ${messageOf(error)}`);
  }
}
