// Has the kernel probe an ordinary socket's peer on behalf of an application that sends keep-alives.
import type { Socket } from 'node:net';
import type { Stream } from '../mptcp/stream.ts';
import { descriptorOf } from '../streams/descriptor.ts';

/** Anything sooner is a retransmission: keep-alive times are set in seconds. */
const MIN_IDLE_MS = 900;
const MAX_IDLE_SECONDS = 7200;
/** Linux's defaults. Applications that shorten the idle time mostly give the interval the same value. */
const MAX_INTERVAL_SECONDS = 75;
const PROBES = 9;

/** Adds to the handlers that `bridge` has set. While bytes wait to be read, the peer's probes are for the window. */
export function passKeepAlives(stream: Stream, socket: Socket): void {
  stream.handlers.onKeepAlive = (idleMs) => {
    if (stream.readable === 0) void probeWhenIdle(socket, idleMs);
  };
}

async function probeWhenIdle(socket: Socket, idleMs: number): Promise<void> {
  const fd = (): number => descriptorOf(socket);
  if (idleMs < MIN_IDLE_MS || socket.destroyed) return;
  const idle = Math.min(Math.round(idleMs / 1000), MAX_IDLE_SECONDS);
  socket.setKeepAlive?.(true, idle * 1000);
  if (process.platform !== 'linux' || fd() < 0) return;
  // Node gives up after ten probes a second apart, which would end connections that the application would keep.
  const { setKeepAliveProbes } = await import('./linux/sockets.ts');
  if (fd() >= 0) setKeepAliveProbes(fd(), Math.min(idle, MAX_INTERVAL_SECONDS), PROBES);
}
