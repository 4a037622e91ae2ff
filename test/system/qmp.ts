// QEMU's monitor and its guest agent, which both take commands as lines of JSON.
import { randomInt } from 'node:crypto';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { serially } from '../../src/host/serially.ts';

const ANSWER_MS = 60_000;
/** QEMU serves one connection at a time. */
const inTurn = serially();

/** A guest may yet answer what an earlier connection asked, so each command has an id. */
function ask<T>(path: string, opening: string, execute: string, args: object): Promise<T> {
  const id = randomInt(2 ** 32);
  const socket = connect(path).setTimeout(ANSWER_MS, () => socket.destroy(new Error(`No answer to ${execute}`)));
  socket.write(`${opening}${JSON.stringify({ execute, arguments: args, id })}\n`, 'latin1');
  return new Promise<T>((resolve, reject) => {
    socket.on('close', () => reject(new Error(`${path} has closed`)));
    createInterface(socket)
      .on('error', reject)
      .on('line', (line) => {
        if (!line.includes(`"id": ${id}`)) return;
        const answer = JSON.parse(line) as { return: T; error?: { desc: string } };
        if (answer.error) reject(new Error(answer.error.desc));
        else resolve(answer.return);
      });
  }).finally(() => socket.destroy());
}

export function askMonitor<T>(path: string, command: string): Promise<T> {
  return ask(path, '{"execute": "qmp_capabilities"}\n', command, {});
}

/** The byte 0xFF clears whatever half of a command the agent has been left with. */
export function askAgent<T>(path: string, command: string, args: object): Promise<T> {
  return inTurn(() => ask(path, '\xff', command, args));
}
