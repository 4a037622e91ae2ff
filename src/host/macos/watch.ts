// Follows changes of interface, address and route on a routing socket, which needs no privilege to listen.
// `route monitor` will not do: on a pipe it holds back a message that has no address, such as a link's going down.
import { closeSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import { isNetworkChange } from './parse.ts';

const system = koffi.load(null);
const socket = system.func('int socket(int, int, int)');
const recv = system.func('intptr_t recv(int, void *, size_t, int)');

/** From XNU's sys/socket.h. */
const [PF_ROUTE, SOCK_RAW, MSG_DONTWAIT] = [17, 3, 0x80];
const MAX_MESSAGE = 2048;

export function watchRoutes(onEvent: () => void): () => void {
  const fd = socket(PF_ROUTE, SOCK_RAW, 0) as number;
  if (fd < 0) throw new Error(`Cannot follow changes of the network: ${getSystemErrorName(-koffi.errno())}`);
  const message = Buffer.alloc(MAX_MESSAGE);
  const poll = koffi.node.poll(fd, { readable: true }, () => {
    const length = Number(recv(fd, message, message.length, MSG_DONTWAIT));
    if (length > 0 && isNetworkChange(message.subarray(0, length))) onEvent();
  });
  let watching = true;
  return () => {
    if (!watching) return;
    watching = false;
    poll.close();
    closeSync(fd);
  };
}
