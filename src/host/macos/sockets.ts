// The socket options of macOS that Node does not offer. Numbers are from XNU's netinet/in.h and netinet6/in6.h.
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import type { Family } from '../../packet/address.ts';
import { descriptorOf } from '../../streams/descriptor.ts';

const setsockopt = koffi.load(null).func('int setsockopt(int, int, int, const void *, uint32_t)');

const IP = {
  4: { level: 0, boundInterface: 25, dontFragment: 28 },
  6: { level: 41, boundInterface: 125, dontFragment: 62 },
};

function setOption(socket: object, level: number, option: number, value: number): boolean {
  // Node has no public way to a socket's descriptor.
  const fd = descriptorOf(socket);
  return setsockopt(fd, level, option, Int32Array.of(value), 4) === 0;
}

/** Makes a bound Node socket use that interface's own routes, whichever interface is the primary one. */
export function bindToInterface(socket: object, family: Family, index: number): void {
  if (setOption(socket, IP[family].level, IP[family].boundInterface, index)) return;
  const code = getSystemErrorName(-koffi.errno());
  throw Object.assign(new Error(`binding to the interface failed with ${code}`), { code });
}

/** False where the system lacks the option: for IPv4, before macOS 11. */
export function forbidFragments(socket: object, family: Family): boolean {
  return setOption(socket, IP[family].level, IP[family].dontFragment, 1);
}
