import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { type Aead, NodeAead, TAG_LENGTH } from '../../../src/session/aead.ts';
import { converterKeyPair, deviceMac, initiationMac, presharedKey } from '../../../src/session/keys.ts';
import { hmac, NoiseInitiator, NoiseResponder, PROTOCOL_NAME } from '../../../src/session/noise.ts';
import { REPLAY_WINDOW, ReplayWindow } from '../../../src/session/replay-window.ts';
import { PROLOGUE } from '../../../src/session/wire.ts';
import { KeyPair } from '../../../src/session/x25519.ts';
import { encryptingEnvironment } from '../../../src/transport/udp/environment.ts';
import { needs } from '../../support/needs.ts';

/** Cacophony's vectors, which are not part of the project. See docs/encryption.md. */
const VECTORS = process.env.PLAIT_NOISE_VECTORS ?? '';
const hex = (text: string) => Buffer.from(text, 'hex');
const system = await encryptingEnvironment();

function seal(aead: Aead, count: number, plaintext: Buffer) {
  const output = Buffer.alloc(plaintext.length + TAG_LENGTH);
  aead.seal(count, plaintext, 0, plaintext.length, output, 0);
  return output;
}

function open(aead: Aead, count: number, ciphertext: Buffer) {
  const output = Buffer.alloc(ciphertext.length - TAG_LENGTH);
  return aead.open(count, ciphertext, 0, ciphertext.length, output, 0) ? output : undefined;
}

test.for([
  ['node:crypto', (key: Buffer) => new NodeAead(key)],
  ["this system's cipher", (key: Buffer) => system.createAead(key)],
] as const)('the handshake and the packets after it match the published vector, with %s', ([, createAead], context) => {
  if (!VECTORS) context.skip('needs PLAIT_NOISE_VECTORS');
  const { vectors } = JSON.parse(readFileSync(VECTORS, 'utf8'));
  const vector = vectors.find(({ protocol_name: name }: { protocol_name: string }) => name === PROTOCOL_NAME);
  const [first, second, ...transport] = vector.messages as { payload: string; ciphertext: string }[];
  const key = (name: string) => KeyPair.fromSecret(hex(vector[name]));

  const initiator = new NoiseInitiator(
    hex(vector.init_prologue),
    hex(vector.init_remote_static),
    key('init_ephemeral'),
  );
  expect(initiator.writeFirst(hex(first!.payload))).toEqual(hex(first!.ciphertext));
  const responder = NoiseResponder.readFirst(hex(vector.resp_prologue), key('resp_static'), hex(first!.ciphertext))!;
  expect(responder.payload).toEqual(hex(first!.payload));
  const written = responder.writeSecond(hex(second!.payload), hex(vector.resp_psks[0]), key('resp_ephemeral'));
  expect(written.message).toEqual(hex(second!.ciphertext));
  const read = initiator.readSecond(written.message, hex(vector.init_psks[0]))!;
  expect([read.payload, read.keys.handshakeHash]).toEqual([hex(second!.payload), hex(vector.handshake_hash)]);

  expect(transport).not.toEqual([]);
  transport.forEach(({ payload, ciphertext }, index) => {
    const [from, to] = index % 2 === 0 ? [read.keys, written.keys] : [written.keys, read.keys];
    expect(seal(createAead(from.send), index >> 1, hex(payload))).toEqual(hex(ciphertext));
    expect(open(createAead(to.receive), index >> 1, hex(ciphertext))).toEqual(hex(payload));
  });
});

test('the keys and the handshake stay what deployed peers expect', () => {
  const [own, secret] = [converterKeyPair(Buffer.alloc(32, 1)), Buffer.alloc(32, 2)];
  const [ours, theirs] = [3, 4].map((fill) => KeyPair.fromSecret(Buffer.alloc(32, fill)));
  const first = new NoiseInitiator(PROLOGUE, own.publicKey, ours!).writeFirst(deviceMac(secret, ours!.publicKey))!;
  const { message, keys } = NoiseResponder.readFirst(PROLOGUE, own, first)!.writeSecond(
    Buffer.of(0),
    presharedKey(secret),
    theirs!,
  );
  const packet = seal(new NodeAead(keys.send), 1, Buffer.from('plait'));
  expect(hmac(initiationMac(own.publicKey, first), message, packet).toString('hex')).toBe(
    '44fb6bdd7d8e94dc1c95f925e3ad9e0b4513e3fc18306404778614b383b9a1eb',
  );
});

describe('the handshake', () => {
  const [prologue, psk, own] = [Buffer.from('test'), randomBytes(32), KeyPair.generate()];
  const begin = (responderKey = own.publicKey) => {
    const initiator = new NoiseInitiator(prologue, responderKey, KeyPair.generate());
    return { initiator, first: initiator.writeFirst(Buffer.from('claim')) };
  };

  test('is not read by a responder with another key', () => {
    expect(NoiseResponder.readFirst(prologue, KeyPair.generate(), begin().first!)).toBeUndefined();
  });

  test('fails with the wrong pre-shared key or any changed bit, and then still takes the true answer', () => {
    const { initiator, first } = begin();
    const { message } = NoiseResponder.readFirst(prologue, own, first!)!.writeSecond(
      Buffer.of(1),
      psk,
      KeyPair.generate(),
    );
    expect(initiator.readSecond(message, randomBytes(32))).toBeUndefined();
    for (let at = 0; at < message.length; at++) {
      const changed = Buffer.from(message);
      changed[at]! ^= 0x80;
      expect(initiator.readSecond(changed, psk)).toBeUndefined();
    }
    expect(initiator.readSecond(message, psk)?.payload).toEqual(Buffer.of(1));
  });

  test('refuses a point of small order', () => {
    expect(begin(Buffer.alloc(32)).first).toBeUndefined();
    expect(NoiseResponder.readFirst(prologue, own, Buffer.alloc(64))).toBeUndefined();
  });
});

describe("OpenSSL's cipher", () => {
  needs('linux');

  test('is in use, agrees with node:crypto, and refuses any changed byte', () => {
    const key = randomBytes(32);
    const [quick, portable] = [system.createAead(key), new NodeAead(key)];
    expect(quick).not.toBeInstanceOf(NodeAead);
    fc.assert(
      fc.property(fc.nat(2 ** 26), fc.uint8Array({ maxLength: 1500, size: 'max' }), fc.nat(), (count, bytes, at) => {
        const plaintext = Buffer.from(bytes);
        const ciphertext = seal(quick, count, plaintext);
        expect(ciphertext.equals(seal(portable, count, plaintext))).toBe(true);
        expect(open(quick, count, ciphertext)?.equals(plaintext)).toBe(true);
        ciphertext[at % ciphertext.length]! ^= 1;
        expect([open(quick, count, ciphertext), open(portable, count, ciphertext)]).toEqual([undefined, undefined]);
      }),
    );
  });

  test('touches nothing outside its buffers, nor a key that is gone', () => {
    const aead = system.createAead(randomBytes(32));
    expect(() => aead.seal(0, Buffer.alloc(100), 0, 100, Buffer.alloc(115), 0)).toThrow(RangeError);
    expect(() => aead.open(0, Buffer.alloc(100), 0, 15, Buffer.alloc(100), 0)).toThrow(RangeError);
    aead.destroy();
    expect(() => seal(aead, 0, Buffer.alloc(1))).toThrow('OpenSSL');
  });
});

test('the replay window passes each count once, unless it is too far behind', () => {
  const step = fc.oneof(
    fc.integer({ min: -40, max: 40 }),
    fc.integer({ min: -5000, max: 5000 }),
    fc.constant(-REPLAY_WINDOW),
  );
  fc.assert(
    fc.property(fc.array(step, { maxLength: 300, size: 'max' }), (steps) => {
      const window = new ReplayWindow();
      const seen = new Set<number>();
      let newest = -1;
      for (const offset of steps) {
        const count = Math.max(0, newest + offset);
        const allowed = !seen.has(count) && newest - count <= REPLAY_WINDOW;
        expect(window.allows(count)).toBe(allowed);
        if (!allowed) continue;
        window.add(count);
        seen.add(count);
        newest = Math.max(newest, count);
      }
    }),
  );
});
