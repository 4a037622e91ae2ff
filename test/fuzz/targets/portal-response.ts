import { loginPage } from '../../../src/agent/dial/portal.ts';

const ASKED = new URL('http://192.0.2.1/');

export const seeds: Uint8Array[] = [
  'HTTP/1.1 302 Found\r\nLocation: https://login.example/?a=b\r\n',
  'HTTP/1.0 511 Network Authentication Required\r\nlocation: /login\r\n',
  'HTTP/1.1 204 No Content\r\n',
].map((text) => Buffer.from(text));

export function run(input: Uint8Array): void {
  for (const expectsNoContent of [true, false]) {
    const page = loginPage(Buffer.from(input).toString('latin1'), ASKED, expectsNoContent);
    if (page && !/^https?:$/.test(page.protocol)) throw new Error(`${page.href} is no web page`);
  }
}
