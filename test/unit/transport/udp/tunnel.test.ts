import { randomBytes } from 'node:crypto';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { KEEP_ALIVE_MS } from '../../../../src/transport/udp/peer.ts';
import type { Link } from '../../../../src/tcp/link.ts';
import * as proofs from '../../../../src/transport/udp/proof.ts';
import { TunnelKey } from '../../../../src/transport/udp/proof.ts';
import { MAX_STRANGE_TUNNELS, MAX_UNPROVEN, SIGNATURES } from '../../../../src/transport/udp/clear-tunnels.ts';
import type { Tunnel } from '../../../../src/transport/udp/tunnel.ts';
import { UdpListener } from '../../../../src/transport/udp/server.ts';
import { MAX_TUNNELS_PER_SOURCE, TUNNEL_TIMEOUT_MS } from '../../../../src/transport/udp/tunnel-table.ts';
import { encode, Flag, HEADER_LENGTH, readId, Type } from '../../../../src/transport/udp/wire.ts';
import { burstOf, CONVERTER, Ends, LAPTOP, PUBLIC } from './fixture.ts';

const STRANGER = { address: '198.18.9.9', port: 9 };
const HELLO = Buffer.from('hello');

let ends: Ends;
beforeEach(() => {
  vi.useFakeTimers();
  ends = new Ends();
});
afterEach(() => {
  ends.close();
  vi.useRealTimers();
});

const wireBytes = (datagrams: { bytes: Buffer }[]) => datagrams.reduce((sum, { bytes }) => sum + bytes.length + 28, 0);
const keepAlive = (id: Buffer) => ({ bytes: encode(Type.keepAlive, id, new Uint8Array(12)) });

/** Draws a challenge to `from` and returns its cookie. */
function cookieFor(id: Buffer, from = STRANGER) {
  ends.converterSocket.receive([keepAlive(id)], from);
  return ends.converterSocket.take().at(-1)!.bytes.subarray(HEADER_LENGTH);
}

function openTunnel(from: typeof STRANGER) {
  const key = new TunnelKey();
  ends.converterSocket.receive([{ bytes: encode(Type.proof, key.id, key.prove(cookieFor(key.id, from))) }], from);
}

/** Signing is slow, so a crowd's proofs are taken on trust. */
function openCrowd(count: number, addressOf: (index: number) => string) {
  const check = vi.spyOn(proofs, 'provesOwnership').mockReturnValue(true);
  for (let i = 0; i < count; i++) {
    const [id, from] = [randomBytes(8), { address: addressOf(i), port: 9 }];
    ends.converterSocket.receive([{ bytes: encode(Type.proof, id, cookieFor(id, from), new Uint8Array(96)) }], from);
    if (i % 100 === 99) vi.advanceTimersByTime(1000);
  }
  check.mockRestore();
}

function carriesData(link: Link) {
  const before = ends.agentStack.payload.length;
  link.send(burstOf({ from: CONVERTER, to: LAPTOP, payload: Buffer.alloc(20_000) }));
  ends.settle();
  return ends.agentStack.payload.length - before === 20_000;
}

describe('a new tunnel', () => {
  test('carries the SYN+ACK and the Convert reply in its first round trip', () => {
    ends.client.send(burstOf({ flags: Flag.syn, options: Buffer.alloc(24), payload: Buffer.alloc(24) }));
    ends.up();
    ends.reply({ flags: Flag.syn | Flag.ack, options: Buffer.alloc(40) });
    ends.reply({ options: Buffer.alloc(40), payload: Buffer.alloc(52) });
    ends.down();
    expect(ends.agentStack.packets).toHaveLength(2);
    expect(ends.traffic).toEqual({
      bytesIn: wireBytes(ends.converterSocket.sent),
      bytesOut: wireBytes(ends.agentSocket.sent),
    });
  });

  test('gets no more bytes than it sent until it proves its address, and then the rest', () => {
    ends.client.send(burstOf({ flags: Flag.syn }));
    ends.up();
    ends.reply({ flags: Flag.syn | Flag.ack });
    ends.reply({ payload: Buffer.alloc(1024) });
    for (let i = 0; i < 10; i++) ends.reply({ flags: Flag.syn | Flag.ack });
    expect(wireBytes(ends.converterSocket.sent)).toBeLessThanOrEqual(wireBytes(ends.agentSocket.sent));
    ends.settle();
    expect(ends.agentStack.payload).toHaveLength(1024);
  });

  test('from a forged address cannot be claimed from a real one', () => {
    ends.client.send(burstOf({ flags: Flag.syn }));
    ends.converterSocket.receive(ends.agentSocket.take(), STRANGER);
    const forged = ends.converterStack.packets[0]!.link;
    ends.connect();
    expect(
      ends.converterStack.packets
        .slice(1)
        .every(({ link, from }) => link !== forged && from.address === PUBLIC.address),
    ).toBe(true);
  });

  test('is a link apart from a neighbour that has the same address and inner port', () => {
    const ours = ends.connect();
    const neighbour = new Ends();
    neighbour.client.send(burstOf({ flags: Flag.syn }));
    ends.converterSocket.receive(neighbour.agentSocket.take(), { ...PUBLIC, port: 2222 });
    expect(ends.converterStack.packets.at(-1)!.link).not.toBe(ours);
    neighbour.close();
  });

  test('reaches no inner port but the listening one', () => {
    ends.client.send(burstOf({ flags: Flag.syn, to: { ...CONVERTER, port: 22 } }));
    ends.up();
    expect(ends.converterStack.packets).toEqual([]);
  });

  test('replaces one that a restarted converter has forgotten', () => {
    ends.connect();
    vi.advanceTimersByTime(100);
    const restarted = new UdpListener(ends.converterSocket, { stack: ends.converterStack }, ends.counters);
    ends.client.send(burstOf({ payload: HELLO }));
    ends.up();
    ends.reply({ flags: Flag.rst });
    ends.settle();
    expect(ends.agentStack.packets.at(-1)!.flags).toBe(Flag.rst);
    expect(restarted.clear.usage()).toEqual({ tunnels: 1, opening: 0, moving: 0 });
  });
});

describe('when the NAT rebinds', () => {
  test.each([
    ['port', { ...PUBLIC, port: 2222 }],
    ['address', { address: '198.18.1.77', port: 2222 }],
  ])('to another %s, an open subflow goes on and loses nothing', (_, nat) => {
    const link = ends.connect();
    vi.advanceTimersByTime(100);
    ends.nat = nat;
    ends.client.send(burstOf({ payload: HELLO }));
    ends.settle();
    const { link: now, from, payload } = ends.converterStack.packets.at(-1)!;
    expect([now === link, from.address, payload]).toEqual([true, PUBLIC.address, HELLO]);
    ends.reply({ payload: HELLO });
    ends.settle();
    expect(ends.agentStack.payload).toEqual(HELLO);
  });

  test('a silent receiver is found again within a second', () => {
    ends.connect();
    ends.nat = { ...PUBLIC, port: 2222 };
    vi.advanceTimersByTime(1000);
    ends.settle();
    expect(ends.counters.rebindings).toBe(1);
  });

  test('a new subflow is judged by the new address, and the old one keeps its tunnel', () => {
    const old = ends.connect();
    vi.advanceTimersByTime(100);
    ends.nat = { address: '198.18.1.77', port: 2222 };
    ends.converterStack.packets.length = 0;
    expect(ends.connect({ ...LAPTOP, port: 40_001 })).not.toBe(old);
    expect(ends.converterStack.packets.map(({ from }) => from.address)).toEqual(['198.18.1.77', '198.18.1.77']);
    ends.client.send(burstOf({ payload: HELLO }));
    ends.settle();
    expect(ends.converterStack.packets.at(-1)!.link).toBe(old);
  });
});

describe('a stranger who has seen every datagram', () => {
  test('cannot move the tunnel, nor put a segment in it', () => {
    ends.connect();
    const seen = ends.converterStack.packets.length;
    const id = readId(ends.agentSocket.sent[0]!.bytes, 0);
    const realProof = ends.agentSocket.sent.find(({ bytes }) => (bytes[0]! & 15) === Type.proof)!.bytes;
    ends.converterSocket.receive(ends.agentSocket.sent, STRANGER);
    const cookie = cookieFor(id);
    for (const body of [
      new TunnelKey().prove(cookie),
      Buffer.concat([cookie, realProof.subarray(HEADER_LENGTH + 12)]),
    ]) {
      vi.advanceTimersByTime(100);
      ends.converterSocket.receive([{ bytes: encode(Type.proof, id, body) }], STRANGER);
    }
    expect(ends.counters).toMatchObject({ rebindings: 0, badProofs: 3 });
    expect(ends.converterStack.packets).toHaveLength(seen);
    ends.reply({ payload: HELLO });
    expect(ends.converterSocket.take().map(({ to }) => to)).toEqual([PUBLIC]);
  });

  test('cannot speak to the agent from another address', () => {
    ends.connect();
    ends.reply({ payload: HELLO });
    ends.agentSocket.receive(ends.converterSocket.take(), STRANGER);
    expect(ends.agentStack.payload).toHaveLength(0);
  });
});

test('a cookie expires', () => {
  const key = new TunnelKey();
  const cookie = cookieFor(key.id);
  vi.advanceTimersByTime(20_000);
  ends.converterSocket.receive([{ bytes: encode(Type.proof, key.id, key.prove(cookie)) }], STRANGER);
  expect(ends.counters).toMatchObject({ tunnelsOpened: 0, badProofs: 1 });
});

describe('keep-alives', () => {
  test('cost an idle subflow about 7 KB an hour, and draw no answer', () => {
    ends.connect();
    vi.advanceTimersByTime(3_600_000);
    const sent = ends.agentSocket.take();
    expect(sent).toHaveLength(3_600_000 / KEEP_ALIVE_MS);
    expect(wireBytes(sent)).toBe(7056);
  });

  test.each<[string, () => void]>([
    [
      'both sides have finished',
      () => (ends.reply({ flags: Flag.fin | Flag.ack }), ends.client.send(burstOf({ flags: Flag.fin | Flag.ack }))),
    ],
    ['a reset has come', () => ends.reply({ flags: Flag.rst })],
    ['the stack has given up silently', () => (ends.agentStack.subflows = 0)],
  ])('stop, with their timer, once %s', (_, end) => {
    ends.connect();
    end();
    ends.settle();
    ends.listener.close();
    vi.advanceTimersByTime(60_000);
    expect([ends.agentSocket.take(), vi.getTimerCount()]).toEqual([[], 0]);
  });

  test('go on while a subflow is half closed', () => {
    ends.connect();
    ends.client.send(burstOf({ flags: Flag.fin | Flag.ack }));
    vi.advanceTimersByTime(60_000);
    expect(ends.client.counters.udpKeepAlives).toBe(3);
  });
});

describe("the converter's tables", () => {
  test('stay bounded in a flood, which does not touch a proven tunnel', () => {
    const link = ends.connect();
    const id = readId(ends.agentSocket.sent[0]!.bytes, 0);
    const segment = burstOf({}).bytes.subarray(-20);
    for (let port = 1; port < MAX_UNPROVEN + 100; port++) {
      ends.converterSocket.receive([keepAlive(randomBytes(8)), { bytes: encode(Type.segmentUp, id, segment) }], {
        ...STRANGER,
        port,
      });
    }
    expect(ends.listener.clear.usage()).toEqual({ tunnels: 1, opening: MAX_UNPROVEN, moving: MAX_UNPROVEN });
    expect(ends.connect()).toBe(link);
  });

  test('take no tunnel whose signature is wrong', () => {
    const { id } = new TunnelKey();
    ends.converterSocket.receive([{ bytes: encode(Type.proof, id, cookieFor(id), new Uint8Array(96)) }], STRANGER);
    expect(ends.counters).toMatchObject({ tunnelsOpened: 0, badProofs: 1 });
  });

  test.each([
    ['many sources', MAX_STRANGE_TUNNELS, (index: number) => `198.19.0.${index % 98}`],
    ["the laptop's own address", MAX_TUNNELS_PER_SOURCE, () => PUBLIC.address],
  ])('filled by strangers at %s keep an authorised tunnel, and take a new one', (_, limit, addressOf) => {
    const link = ends.connect();
    (link as Tunnel).vouch();
    openCrowd(limit + 100, addressOf);
    expect(ends.listener.clear.usage().tunnels).toBe(limit + 1);
    expect(carriesData(link)).toBe(true);
    const opened = ends.counters.tunnelsOpened;
    openTunnel(PUBLIC);
    expect(ends.counters).toMatchObject({ tunnelsOpened: opened + 1, tunnelsRefused: 0 });
    vi.advanceTimersByTime(TUNNEL_TIMEOUT_MS + 60_000);
    expect(ends.listener.clear.usage().tunnels).toBe(0);
  });

  test('keep a tunnel that holds only the joined subflows of authorised connections', () => {
    const link = ends.connect();
    ends.linksInUse.push(link);
    openCrowd(MAX_TUNNELS_PER_SOURCE + 100, () => PUBLIC.address);
    expect(carriesData(link)).toBe(true);
  });

  test('take an authorised tunnel while strangers spend every check and every place for the unproven', () => {
    ends.client.send(burstOf({ flags: Flag.syn }));
    ends.up();
    const { link } = ends.converterStack.packets[0]!;
    (link as Tunnel).vouch();
    ends.down();
    for (let i = 0; i < MAX_UNPROVEN + 10; i++) {
      const [id, from] = [randomBytes(8), { address: `198.19.0.${i % 98}`, port: 9 }];
      ends.converterSocket.receive([{ bytes: encode(Type.proof, id, cookieFor(id, from), new Uint8Array(96)) }], from);
    }
    expect(ends.counters.badProofs).toBe(SIGNATURES.strange);
    ends.settle();
    expect(carriesData(link)).toBe(true);
  });
});
