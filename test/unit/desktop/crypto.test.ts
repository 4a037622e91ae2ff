// The app runs src/ on Electron, whose BoringSSL lacks much of OpenSSL. Asking for what it lacks throws.
import { readdirSync, readFileSync } from 'node:fs';
import { getCiphers, getHashes } from 'node:crypto';
import { join } from 'node:path';
import { expect, test } from 'vitest';

const IN_BORINGSSL = /^(sha(1|224|256|384|512)|aes-(128|256)-(cbc|ctr|gcm))$/;

test('the source names no hash or cipher that Electron lacks', () => {
  const algorithms = new Set([...getHashes(), ...getCiphers()]);
  const named = readdirSync('src', { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.ts'))
    .flatMap((file) => [...readFileSync(join('src', file), 'utf8').matchAll(/'([\w-]+)'/g)].map(([, word]) => word))
    .filter((word) => algorithms.has(word));
  expect(named).toContain('sha256');
  expect(named.filter((name) => !IN_BORINGSSL.test(name))).toEqual([]);
});
