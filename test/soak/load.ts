// The traffic of a soak: bulk and small transfers in both directions, each checked byte for byte.
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { fetchBytes, type Lab, ORIGIN, ORIGIN6, PORTS, sendBytes } from '../lab/harness/index.ts';
import { matchesPattern, patternChunks } from '../lab/harness/pattern.ts';
import type { Faults } from './faults.ts';

/** A connection that is silent for this long has hung. */
const HANG_MS = 60_000;
/** No fault excuses these. */
const NEVER = /wrong bytes|arrived changed|bytes came|silent for/;

/** Both directions at once, ending in a half-close. */
async function echo(socket: Socket, size: number) {
  let received = 0;
  Readable.from(patternChunks(size), { objectMode: false }).pipe(socket);
  socket.on('data', (chunk: Buffer) => {
    if (!matchesPattern(chunk, received)) socket.destroy(new Error(`wrong bytes after ${received}`));
    received += chunk.length;
  });
  await once(socket.resume(), 'close');
  if (received !== size) throw new Error(`closed after ${received} of ${size} bytes`);
}

const DOWNLOAD = { name: 'download', port: PORTS.http, run: fetchBytes };
const UPLOAD = { name: 'upload', port: PORTS.digest, run: sendBytes };
const ECHO = { name: 'echo', port: PORTS.echo, run: echo };

const USERS = [
  { kind: DOWNLOAD, maxBytes: 20e6, restMs: 500 },
  { kind: UPLOAD, maxBytes: 10e6, restMs: 500 },
  { kind: ECHO, maxBytes: 3e6, restMs: 1000 },
  ...[DOWNLOAD, DOWNLOAD, DOWNLOAD, UPLOAD, UPLOAD, ECHO].map((kind) => ({ kind, maxBytes: 30e3, restMs: 200 })),
];

export class Load {
  readonly totals = { transfers: 0, bytes: 0, excused: 0 };

  constructor(
    private readonly lab: Lab,
    private readonly faults: Faults,
    private readonly random: () => number,
    private readonly fail: (problem: string) => void,
  ) {}

  /** Starts transfers until `deadline`, and resolves when the last has ended. */
  async run(deadline: number) {
    await Promise.all(
      USERS.map(async ({ kind, maxBytes, restMs }) => {
        while (performance.now() < deadline) {
          await this.transfer(kind, 1 + Math.floor(this.random() * maxBytes));
          await sleep(restMs * this.random());
        }
      }),
    );
  }

  private async transfer(kind: (typeof USERS)[number]['kind'], size: number) {
    const began = performance.now();
    const way = { address: this.random() < 0.75 ? ORIGIN : ORIGIN6, socks: this.random() < 0.5 };
    let socket: Socket | undefined;
    try {
      socket = await this.lab.dial({ ...way, port: kind.port, timeoutMs: HANG_MS });
      await kind.run(socket, size);
      this.totals.transfers++;
      this.totals.bytes += size;
    } catch (error) {
      // A download that is cut short must end in a reset: an orderly end would pass for the whole file.
      const truncated = kind === DOWNLOAD && socket !== undefined && String(error).includes('closed after');
      if (!truncated && !NEVER.test(String(error)) && this.faults.excuses(began, socket !== undefined))
        this.totals.excused++;
      else {
        const what = `${kind.name} of ${size} bytes to ${way.address} by ${way.socks ? 'SOCKS' : 'capture'}`;
        const when = `begun at ${(began / 1000).toFixed(1)} s, after: ${this.faults.recent.join(', ')}`;
        this.fail(`${what}: ${String(error)}; ${when}`);
      }
    } finally {
      socket?.destroy();
    }
  }
}
