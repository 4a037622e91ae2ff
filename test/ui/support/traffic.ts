// Real traffic through a trial agent's proxy, and what it shows of the links.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SocksClient } from 'socks';
import { expect } from 'vitest';
import type { AgentCall } from '../../../src/control/api.ts';
import { TEST_SERVER } from '../../../src/trial/settings.ts';
import { WAIT_LIMIT } from './browser.ts';

export const [WIFI, CELL] = ['trial-wifi', 'trial-cell'];
const MEGABYTE = 1_000_000;

/** Keeps the proxy off its usual port, which may be taken. */
export function useFreePort(home: string) {
  writeFileSync(join(home, 'agent.json'), JSON.stringify({ socks: { listen: '127.0.0.1:0' } }));
}

export async function dialTestServer(agent: AgentCall) {
  const [host, port] = (await agent('status')).proxy.address.split(':');
  const { socket } = await SocksClient.createConnection({
    proxy: { host, port: Number(port), type: 5 },
    command: 'connect',
    destination: { host: TEST_SERVER.address, port: TEST_SERVER.port },
  });
  return socket.on('error', () => {});
}

/** A download that outlasts any test. */
export async function startDownload(agent: AgentCall) {
  const socket = await dialTestServer(agent);
  socket.resume().write('GET /100GB HTTP/1.1\r\nHost: test\r\n\r\n');
  const bytesOn = async (name: string) => {
    const { bytesIn, bytesOut } = (await agent('status')).links.find((link) => link.name === name)!;
    return bytesIn + bytesOut;
  };
  const advance = async () => {
    const goal = socket.bytesRead + MEGABYTE;
    await expect.poll(() => socket.bytesRead, WAIT_LIMIT).toBeGreaterThan(goal);
  };
  return {
    stop: () => void socket.destroy(),
    /** Waits for another megabyte to reach the application. */
    advance,
    async expectCarriedBy(link: string) {
      const goal = (await bytesOn(link)) + MEGABYTE / 2;
      await expect.poll(() => bytesOn(link), WAIT_LIMIT).toBeGreaterThan(goal);
    },
    /** Once what was in flight has landed, a whole megabyte comes without a byte on this link. */
    async expectNothingOn(link: string) {
      const duringAMegabyte = async () => {
        const before = await bytesOn(link);
        await advance();
        return (await bytesOn(link)) - before;
      };
      await expect.poll(duringAMegabyte, WAIT_LIMIT).toBe(0);
    },
  };
}
