// Which of root's powers a converter needs. It parses strangers' packets, so it gives up all the others.
import { existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { managementDirectory, readConverterConfig } from '../config/converter-file.ts';
import type { ConverterConfig } from '../config/converter-schema.ts';
import { parseEndpoint } from '../config/fields.ts';
import { Capability, keepOnlyCapabilities } from '../host/linux/capabilities.ts';
import { controlDirectory, type Paths } from '../host/paths.ts';

const OTHERS = { read: 0o004, write: 0o002, search: 0o001 };
const FIRST_UNPRIVILEGED_PORT = 1024;
const UNPRIVILEGED_PORT_SYSCTL = '/proc/sys/net/ipv4/ip_unprivileged_port_start';

/** May start the program again: see `keepOnlyCapabilities`. */
export function shedPrivilege(file: string, paths: Paths): void {
  // Settings that come through a pipe can be read only once, so what they will ask for is not known.
  const config = existsSync(file) && !statSync(file).isFile() ? undefined : readConverterConfig(file);
  const read = [process.execPath, fileURLToPath(import.meta.url), config && file, config?.clients.cookieKeyFile];
  const written = [paths.state, controlDirectory(paths), paths.logs, managementDirectory(config, paths)];
  const needed: Capability[] = [];
  if (!config || config.transports.tun) needed.push(Capability.netAdmin);
  if (!config || bindsPrivilegedPort(config)) needed.push(Capability.netBindService);
  // Under sudo, the program and its files may well be in the home of the user who started it.
  if (!written.every(isWritable)) needed.push(Capability.dacOverride, Capability.fileOwner);
  else if (!read.every((path) => !path || allows(path, OTHERS.read))) needed.push(Capability.dacReadSearch);
  keepOnlyCapabilities(needed);
}

/** What goes through the TUN device needs no socket. */
function bindsPrivilegedPort({ listen, transports, management, incoming, metrics }: ConverterConfig): boolean {
  const first = existsSync(UNPRIVILEGED_PORT_SYSCTL)
    ? Number(readFileSync(UNPRIVILEGED_PORT_SYSCTL, 'utf8'))
    : FIRST_UNPRIVILEGED_PORT;
  const ports = [
    ...(transports.udp ? listen.map(({ port }) => port) : []),
    transports.tun ? undefined : management?.port,
    incoming?.pcpPort,
    metrics && parseEndpoint(metrics.listen)?.port,
  ];
  return ports.some((port) => port !== undefined && port < first);
}

/** Whether this user owns the directory, or could make it. */
function isWritable(directory: string): boolean {
  if (existsSync(directory)) return allows(directory, 0);
  let parent = resolve(directory);
  while (!existsSync(parent)) parent = dirname(parent);
  return allows(parent, OTHERS.write);
}

/** Whether the path can be reached, and is this user's or gives others `permission`. */
function allows(path: string, permission: number): boolean {
  if (!existsSync(path)) return true;
  const { uid, mode } = statSync(path);
  const parents = new Set([dirname(resolve(path)), dirname(realpathSync(path))]);
  const reachable = resolve(path) === '/' || [...parents].every((parent) => allows(parent, OTHERS.search));
  return reachable && (uid === process.geteuid?.() || (mode & permission) !== 0);
}
