// Gives up capabilities (capabilities(7)). They belong to each thread, and Node has started several before any of our
// code runs, so one thread gives them up and then executes the program again, which ends the others.
import { readFileSync } from 'node:fs';
import koffi from 'koffi';
import { check } from './libc.ts';

export const Capability = {
  dacOverride: 1,
  dacReadSearch: 2,
  fileOwner: 3,
  setCapabilities: 8,
  netBindService: 10,
  netAdmin: 12,
} as const;
export type Capability = (typeof Capability)[keyof typeof Capability];

const CAPABILITY_VERSION_3 = 0x20080522;
const PR_CAPBSET_DROP = 24;
const PR_SET_NO_NEW_PRIVS = 38;
const F_SETFD = 2;
const STANDARD_STREAMS = [0, 1, 2];

const library = koffi.load(null);
const capset = library.func('int capset(void *, void *)') as (header: Uint32Array, sets: Uint32Array) => number;
const execv = library.func('int execv(const char *, const char **)') as (
  path: string,
  argv: (string | null)[],
) => number;
// These two are variadic, which on Linux passes whole numbers as any other call does.
const prctl = library.func('int prctl(int, long, long, long, long)') as (...values: number[]) => number;
const fcntl = library.func('int fcntl(int, int, long)') as (fd: number, command: number, value: number) => number;

function currentSet(name: 'Prm' | 'Inh' | 'Bnd'): number[] {
  const hex = new RegExp(`^Cap${name}:\\s*(\\w+)`, 'm').exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? '0';
  return [...Array(64).keys()].filter((bit) => (BigInt(`0x${hex}`) >> BigInt(bit)) & 1n);
}

/**
 * Returns only if the process has no capability beyond `needed`. Otherwise the program starts again, with the same
 * process id and arguments, without the others and with no way to regain them. Call it before opening anything.
 */
export function keepOnlyCapabilities(needed: readonly Capability[]): void {
  const isNeeded = (bit: number): boolean => needed.some((capability) => capability === bit);
  const permitted = currentSet('Prm');
  if (permitted.every(isNeeded)) return;

  if (permitted.includes(Capability.setCapabilities)) {
    for (const bit of currentSet('Bnd')) {
      if (!isNeeded(bit)) check(prctl(PR_CAPBSET_DROP, bit, 0, 0, 0), 'limit capabilities');
    }
  }
  const maskOf = (bits: number[]): number => bits.filter(isNeeded).reduce((mask, bit) => mask | (1 << bit), 0);
  // Effective, permitted and inheritable, for the first 32 capabilities and then for the rest.
  const sets = Uint32Array.of(maskOf(permitted), maskOf(permitted), maskOf(currentSet('Inh')), 0, 0, 0);
  check(capset(Uint32Array.of(CAPABILITY_VERSION_3, 0), sets), 'give up capabilities');
  check(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 'forbid new privileges');

  // Node has marked these to be closed on exec.
  for (const fd of STANDARD_STREAMS) fcntl(fd, F_SETFD, 0);
  const argv = [process.argv0, ...process.execArgv, ...process.argv.slice(1), null];
  check(execv(process.execPath, argv), 'start again with fewer capabilities');
}
