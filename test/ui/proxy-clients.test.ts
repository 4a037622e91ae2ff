// The proxy against the clients that people use.
import { execFile } from 'node:child_process';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import { chromium } from 'playwright-core';
import { describe, expect, onTestFinished, test } from 'vitest';
import { DialError } from '../../src/socks/api.ts';
import { findProgram, needs } from '../support/needs.ts';
import { listening, proxyTo } from '../unit/socks/fixture.ts';

const credentials = () => ({ username: 'ann', password: 'secret' });
const webServer = () => listening(createServer((request, response) => response.end(`served ${request.headers.host}`)));

describe('curl', () => {
  needs('curl');
  const curl = async (...options: string[]) =>
    (await promisify(execFile)('curl', ['-sS', '--noproxy', '', ...options])).stdout;

  test.each([
    ['socks5', '192.0.2.1'],
    ['socks5', '[2001:db8::1]'],
    ['socks5h', 'site.example'],
    ['socks4', '192.0.2.1'],
    ['socks4a', 'site.example'],
    ['http', 'site.example'],
  ])('fetches through %s from %s', async (scheme, host) => {
    const { port, asked } = await proxyTo(await webServer());
    expect(await curl('-p', '-x', `${scheme}://127.0.0.1:${port}`, `http://${host}/`)).toBe(`served ${host}`);
    expect(asked).toEqual([{ host: host.replace(/[[\]]/g, ''), port: 80 }]);
  });

  test.each(['socks5h', 'http'])('needs the password through %s', async (scheme) => {
    const { port } = await proxyTo(await webServer(), { credentials });
    const fetchAs = (user: string) => curl('-p', '-x', `${scheme}://${user}127.0.0.1:${port}`, 'http://site.example/');
    expect(await fetchAs('ann:secret@')).toBe('served site.example');
    await expect(fetchAs('ann:guess@')).rejects.toThrow(/rejected|407/);
    await expect(fetchAs('')).rejects.toThrow(/authentication|407/i);
  });

  test('is told why a connection failed', async () => {
    const { port } = await proxyTo(0, { dial: () => Promise.reject(new DialError('refused')) });
    await expect(curl('-x', `socks5h://127.0.0.1:${port}`, 'http://site.example/')).rejects.toThrow('(5)');
  });
});

describe('with http_proxy set', () => {
  needs('curl', 'wget');

  test.each([
    ['curl', '-sS'],
    ['wget', '-qO-'],
  ])('%s fetches an http:// address, with the password', async (program, option) => {
    const { port } = await proxyTo(await webServer(), { credentials });
    const env = { PATH: process.env.PATH, http_proxy: `http://ann:secret@127.0.0.1:${port}` };
    const { stdout } = await promisify(execFile)(program, [option, 'http://site.example/'], { env });
    expect(stdout).toBe('served site.example');
  });
});

describe('Chromium', () => {
  needs('chromium');

  test.each(['SOCKS5', 'the PAC file'])('loads a page through %s', async (way) => {
    const { port, proxy, asked } = await proxyTo(await webServer());
    const option = way === 'SOCKS5' ? `--proxy-server=socks5://127.0.0.1:${port}` : `--proxy-pac-url=${proxy.pacUrl}`;
    // Nothing but the proxy can be reached.
    const args = [option, '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'];
    const browser = await chromium.launch({ executablePath: findProgram('chromium'), args });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    await page.goto('http://site.example/');
    expect(await page.textContent('body')).toBe('served site.example');
    expect(asked).toContainEqual({ host: 'site.example', port: 80 });
  });
});
