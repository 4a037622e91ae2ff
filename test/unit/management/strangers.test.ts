import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { connect } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CERTIFICATE_LIFE_MS } from '../../../src/management/certificates.ts';
import { frame } from '../../../src/management/framing.ts';
import { HANDSHAKES_PER_SECOND, HandshakeQueue } from '../../../src/management/handshake-queue.ts';
import { MAX_STRANGERS, MAX_STRANGERS_PER_SOURCE } from '../../../src/management/handshake-queue.ts';
import { formatInvitation, parseInvitation } from '../../../src/management/invitation.ts';
import { hashSecret } from '../../../src/management/invitation-secrets.ts';
import { RecordStore } from '../../../src/management/record-store.ts';
import { enrol, startLaptop, startNode, verdictOn } from './rig.ts';

function stopClock() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
}

test('idle strangers are bounded, and cannot keep a laptop out', async () => {
  const node = await startNode();
  for (let i = 0; i < 50; i++) node.server.accept(new PassThrough(), `2001:db8:0:${i + 1}::1`);
  expect(node.server.usage().handshakes).toBe(MAX_STRANGERS_PER_SOURCE);
  for (let i = 0; i < 600; i++) node.server.accept(new PassThrough(), `10.0.${i >> 8}.${i & 255}`);
  expect(node.server.usage().handshakes).toBe(MAX_STRANGERS);
  expect(verdictOn(node, (await enrol(node)).cookie())).toBe('laptop');
});

test('without its secret, a used or withdrawn invitation looks like any other, and no record is read', async () => {
  vi.useFakeTimers({ toFake: ['setInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const node = await startNode();
  const used = await enrol(node, 'used');
  await used.client.close();
  const [withdrawn, open] = [await node.admin.invite('withdrawn'), await node.admin.invite('open')];
  await node.admin.revoke('withdrawn');
  await vi.waitUntil(() => node.admin.devices().some(({ state }) => state === 'offline'), 30_000);
  const { client } = await startLaptop();
  const reads = [vi.spyOn(RecordStore.prototype, 'read'), vi.spyOn(RecordStore.prototype, 'names')];
  onTestFinished(() => reads.forEach((spy) => spy.mockRestore()));
  for (const { link } of [used, withdrawn, open]) {
    const guess = formatInvitation({ ...parseInvitation(link), secret: Buffer.alloc(16) });
    await expect(client.preview(guess)).rejects.toThrow('does not know');
    await expect(client.join(guess)).rejects.toThrow('does not know');
  }
  expect(reads.flatMap(({ mock }) => mock.calls)).toEqual([]);
});

test("an expired device's cookies do not each cost a read of the disk", async () => {
  vi.useFakeTimers({ toFake: ['setInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const node = await startNode();
  const cookie = (await enrol(node)).cookie();
  node.clock.ahead = 2 * CERTIFICATE_LIFE_MS;
  const read = vi.spyOn(RecordStore.prototype, 'read');
  onTestFinished(() => read.mockRestore());
  for (let count = 0; count < 10; count++) expect(verdictOn(node, cookie)).toBe('revoked');
  expect(read).toHaveBeenCalledOnce();
});

test('an invitation with a random id, as the first release made them, still enrols', async () => {
  const earlier = await startNode();
  const [id, secret] = ['0123456789abcdef', Buffer.alloc(16, 7)];
  const record = { name: 'old', secretHash: hashSecret(secret), expires: Date.now() + 600_000 };
  await earlier.registry.invitations.write(id, record);
  const node = await startNode(earlier.directory);
  const link = formatInvitation({ ...parseInvitation((await node.admin.invite('new')).link), id, secret });
  expect(await (await startLaptop()).client.join(link)).toMatchObject({ device: 'old' });
});

test("strangers' TLS handshakes start at a fixed rate", async () => {
  const node = await startNode();
  stopClock();
  const transports = Array.from({ length: 100 }, () => new PassThrough().end('no TLS at all'));
  transports.forEach((transport, index) => node.server.accept(transport, `10.0.0.${index}`));
  const ended = (count: number) =>
    Promise.all(transports.slice(0, count).map(async (each) => each.closed || once(each, 'close').catch(() => {})));
  await ended(HANDSHAKES_PER_SECOND);
  expect(transports.filter(({ destroyed }) => destroyed)).toHaveLength(HANDSHAKES_PER_SECOND);
  vi.advanceTimersByTime(1000);
  await ended(2 * HANDSHAKES_PER_SECOND);
  expect(transports.filter(({ destroyed }) => destroyed)).toHaveLength(2 * HANDSHAKES_PER_SECOND);
});

test("a stranger's bad messages are counted, and not logged", async () => {
  const node = await startNode();
  for (const message of [Buffer.alloc(4, 0xff), frame({ type: 'nonsense' })]) {
    const socket = connect({ socket: node.dialIt(), rejectUnauthorized: false }).on('error', () => {});
    socket.resume().write(message);
    await new Promise((resolve) => socket.once('close', resolve));
  }
  expect([node.warnings, node.server.counters.handshakesFailed]).toEqual([[], 2]);
});

function crowdedQueue() {
  stopClock();
  const queue = new HandshakeQueue();
  const join = (address: string) => {
    const state = { started: false, evicted: false };
    const slot = queue.admit(address, () => (state.evicted = true));
    slot?.awaitTurn(() => (state.started = true));
    return Object.assign(state, { slot });
  };
  const crowd = (sources: number) =>
    Array.from({ length: 2000 }, (_, i) => join(`10.0.${(i % sources) >> 8}.${(i % sources) & 255}`));
  return { queue, join, crowd };
}

test('a newcomer waits for one handshake of each other source, and outlasts their churn', () => {
  const { join, crowd } = crowdedQueue();
  crowd(20);
  const newcomer = join('192.0.2.1');
  crowd(20);
  vi.advanceTimersByTime(1100);
  expect(newcomer).toMatchObject({ started: true, evicted: false });
});

test('devices at a known address wait for no stranger, and use up no rate', () => {
  const { queue, join, crowd } = crowdedQueue();
  queue.noteDeviceAt('192.0.2.1');
  const first = join('192.0.2.1');
  crowd(2000);
  expect(first.evicted).toBe(false);
  for (let count = 0; count < 200; count++) {
    const { started, slot } = join('192.0.2.1');
    expect(started).toBe(true);
    slot!.onAuthenticated();
    slot!.release();
  }
});
