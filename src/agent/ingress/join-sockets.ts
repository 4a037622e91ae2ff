import type { ClientSocket } from '../../socks/api.ts';
import { endedByReset } from '../../streams/socket-end.ts';
import { resetSocket } from '../links/uplink.ts';

/** Passes half-closes on. An end that closes any other way resets the other, so a cut never looks like an ending. */
export function joinSockets(a: ClientSocket, b: ClientSocket, onDone: () => void): void {
  let open = 2;
  for (const [from, to] of [
    [a, b],
    [b, a],
  ] as const) {
    let ended = false;
    const onEnd = (): void => {
      ended = !endedByReset(from);
      if (ended) to.end();
      else from.destroy();
    };
    const onClose = (): void => {
      if (!ended || !from.writableFinished) resetSocket(to);
      if (--open === 0) onDone();
    };
    from.on('error', () => {}).pipe(to, { end: false });
    if (from.readableEnded) onEnd();
    else from.once('end', onEnd);
    if (from.closed) onClose();
    else from.once('close', onClose);
  }
}
