// The built converter, started by hand as root.
import { chownSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { needs } from '../../support/needs.ts';
import { CONVERTER, fetchBytes, type Lab, NOBODY, withLab } from '../harness/index.ts';
import { ask, connectTo } from './support.ts';

needs('lab');

const [DAC_OVERRIDE, DAC_READ_SEARCH, FOWNER, NET_BIND_SERVICE, NET_ADMIN] = [1 << 1, 1 << 2, 1 << 3, 1 << 10, 1 << 12];

/** Every capability that any thread has or could regain. */
function capabilitiesOf(pid: number): number {
  const statuses = readdirSync(`/proc/${pid}/task`).map((id) => readFileSync(`/proc/${pid}/task/${id}/status`, 'utf8'));
  const sets = statuses.flatMap((status) => [...status.matchAll(/^Cap\w+:\s*(\w+)$/gm)]);
  expect(statuses.length).toBeGreaterThan(1);
  for (const status of statuses) expect(status).toMatch(/^NoNewPrivs:\s*1$/m);
  return Number(sets.reduce((all, [, hex]) => all | BigInt(`0x${hex}`), 0n));
}

function privateTo(user: number, directory: string): string {
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  chownSync(directory, user, user);
  return directory;
}

function withKeyOfAnotherUser(lab: Lab) {
  const cookieKeyFile = join(privateTo(Number(NOBODY), join(lab.directory, 'private')), 'key');
  writeFileSync(cookieKeyFile, Buffer.alloc(32));
  return { clients: { allow: ['198.18.0.0/16'], cookies: true, cookieKeyFile } };
}

function withHomeOfAnotherUser(lab: Lab) {
  privateTo(Number(NOBODY), join(privateTo(Number(NOBODY), lab.home('converter')), 'run'));
  return { management: {} };
}

/** The checkout itself may be in a private home, which takes this one to read. */
const withoutReading = (capabilities: number) => capabilities & ~DAC_READ_SEARCH;

it('relays with CAP_NET_ADMIN alone, in every thread', () =>
  withLab({}, async (lab) => {
    const [converter] = await Promise.all([lab.startConverter(), lab.startOrigin()]);
    expect(withoutReading(capabilitiesOf(converter.child.pid!))).toBe(NET_ADMIN);
    expect((await fetchBytes((await ask(lab.laptop, connectTo())).socket, 1000)).peer).toBe(CONVERTER);
  }));

it.each([
  ['no TUN device', () => ({ transports: { tun: false } }), 0],
  ['UDP on port 443', () => ({ listen: [{ address: CONVERTER, port: 443 }] }), NET_ADMIN | NET_BIND_SERVICE],
  ["another user's key file", withKeyOfAnotherUser, NET_ADMIN | DAC_READ_SEARCH],
  ["another user's home", withHomeOfAnotherUser, NET_ADMIN | DAC_OVERRIDE | FOWNER],
])('keeps what it needs for %s', (_, configure, needed) =>
  withLab({}, async (lab) => {
    const kept = capabilitiesOf((await lab.startConverter(configure(lab))).child.pid!);
    expect(needed & DAC_READ_SEARCH ? kept : withoutReading(kept)).toBe(needed);
  }),
);
