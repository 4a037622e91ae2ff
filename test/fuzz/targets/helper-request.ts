import assert from 'node:assert';
import { parseRequest } from '../../../src/host/linux/helper-protocol.ts';

const settings = { rejectQuic: true, exempt: ['2001:db8::1'], answerDns: ['wlan0'], direct: { name: 'wwan0' } };

export const seeds: Uint8Array[] = [
  { do: 'open' },
  { do: 'attach', name: 'wlan0' },
  { do: 'startCapture', settings },
].map((request) => Buffer.from(JSON.stringify(request)));

/** Whatever is accepted holds no text that could end a word of an nftables rule. */
export function run(input: Uint8Array): void {
  JSON.stringify(parseRequest(Buffer.from(input).toString()), (_, value: unknown) => {
    if (typeof value === 'string') assert.match(value, /^[\w.:@+-]+$/);
    return value;
  });
}
