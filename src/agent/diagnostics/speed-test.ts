// Downloads over each link alone, then over all of them. The converter sends the bytes, unless the user names a file.
import type { Duplex, Readable } from 'node:stream';
import type { SpeedResult } from '../../control/status.ts';
import { SPEED_TEST_DOWNLOAD } from '../../convert/services.ts';
import { messageOf } from '../../host/text.ts';
import { canonicalAddress, type Endpoint } from '../../packet/address.ts';
import { toDuplex } from '../../streams/duplex.ts';
import { dialConverter } from '../converters/convert-dial.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import { interleave } from '../dial/dialer.ts';
import type { Engine } from '../engine.ts';
import { conditionOf } from './link-status.ts';
import { delay, within } from '../race.ts';
import type { Uplink } from '../links/uplink.ts';

const DIAL_LIMIT_MS = 5_000;
/** The share of the time that is left out of the rate, since the transfer is still gathering speed. */
const WARM_UP = 0.25;
/** Lets the queues that one measurement filled drain before the next. */
const REST_MS = 200;
const NO_TEST_SERVICE = 'If the converter is not Plait\'s own, set "speedTestUrl" to a large file.';

export interface Measurement {
  readonly limitMs: number;
  readonly maxBytes?: number;
  readonly url?: URL;
}

export async function speedTest(engine: Engine, seconds: number): Promise<SpeedResult[]> {
  const { links, converters, context } = engine;
  const { speedTestUrl } = context.settings();
  const url = speedTestUrl === undefined ? undefined : new URL(speedTestUrl);
  const release = engine.monitor.hold();
  const run = async (over: readonly Uplink[]): Promise<SpeedResult> => {
    const converter = converters.active;
    if (!converter) return { bytes: 0, error: whyNoConverter(engine) };
    try {
      const result = await measure(engine, converter, over, { limitMs: seconds * 1000, url });
      await delay(context.stack, REST_MS);
      return result;
    } catch (error) {
      const reached = over.some(({ name }) => converter.reachabilityOn(name)?.viable);
      const why = url ? messageOf(error) : `The converter did not send the test's data. ${NO_TEST_SERVICE}`;
      return { bytes: 0, error: reached ? why : 'The converter does not answer.' };
    }
  };
  try {
    const results: SpeedResult[] = [];
    const working: Uplink[] = [];
    for (const link of links.all) {
      const usable = link.role !== 'unused' && link.healthy;
      const result = usable ? await run([link]) : { bytes: 0, error: conditionOf(engine, link).reason };
      results.push({ link: link.name, ...result });
      if (!result.error) working.push(link);
    }
    const error = whyNoBond(engine, working);
    return [...results, error ? { bytes: 0, error } : await run(working)];
  } finally {
    release();
  }
}

function whyNoConverter({ converters }: Engine): string {
  const cause = converters.configured ? (converters.all[0]?.problem ?? 'None answers yet.') : converters.absence;
  return `The speed test needs a converter. ${cause}`;
}

/** `working` are the links that have passed alone. */
function whyNoBond(engine: Engine, working: readonly Uplink[]): string | undefined {
  const converter = engine.converters.active;
  if (!converter) return whyNoConverter(engine);
  if (working.length === 0) return 'No link passed its own test.';
  if (working.length === 1) return `A bond needs two links, and only ${working[0]!.name} passed its own test.`;
  const plain = working
    .flatMap(({ name }) => converter.reachabilityOn(name) ?? [])
    .filter(({ approach }) => approach?.mode.transport === 'tcp');
  if (working.length - plain.length > 1) return undefined;
  const { link, explanation = '' } = plain[0]!;
  return `${link.name} reaches the converter only by plain TCP, which cannot be bonded. ${explanation}`.trim();
}

/** Rejects if the download cannot be started. */
export async function measure(
  engine: Engine,
  converter: RemoteConverter,
  only: readonly Uplink[],
  { limitMs, maxBytes = Infinity, url }: Measurement,
): Promise<SpeedResult> {
  const { context } = engine;
  const { stack } = context;
  const destination = url ? await serverOf(engine, url) : SPEED_TEST_DOWNLOAD;
  const { stream } = await within(stack, DIAL_LIMIT_MS, (signal) =>
    dialConverter(context, converter, { destination, signal, only }),
  );
  const rttMs = Math.min(...only.map(({ name }) => converter.reachabilityOn(name)?.rttMs ?? Infinity));
  const duplex = toDuplex(stream).on('error', () => {});
  try {
    const body = url ? await within(stack, DIAL_LIMIT_MS, (signal) => request(url, duplex, signal)) : duplex;
    const first = { at: stack.now(), bytes: 0 };
    let warm = first;
    let bytes = 0;
    let cancel: (() => void) | undefined;
    await new Promise<void>((resolve) => {
      cancel = stack.schedule(limitMs, resolve);
      body
        .on('close', resolve)
        .on('end', resolve)
        .on('error', () => resolve());
      body.on('data', ({ length }: Buffer) => {
        if (warm === first && stack.now() - first.at >= WARM_UP * limitMs) warm = { at: stack.now(), bytes };
        bytes += length;
        if (bytes >= maxBytes) resolve();
      });
    });
    cancel?.();
    // A file that ends just after the warm-up is better judged whole.
    const from = stack.now() - warm.at >= WARM_UP * limitMs ? warm : first;
    const downMbps = ((bytes - from.bytes) * 8) / 1000 / Math.max(stack.now() - from.at, 1);
    return { bytes, downMbps: Math.round(downMbps * 10) / 10, rttMs: rttMs < Infinity ? Math.round(rttMs) : undefined };
  } finally {
    stream.abort();
  }
}

async function serverOf({ resolver }: Engine, { hostname, port, protocol }: URL): Promise<Endpoint> {
  const literal = canonicalAddress(hostname.replace(/^\[|\]$/g, ''));
  const address = literal ?? interleave(await resolver.resolve(hostname).all, 4)[0]!;
  return { address, port: Number(port) || (protocol === 'https:' ? 443 : 80) };
}

async function request(url: URL, connection: Duplex, signal: AbortSignal): Promise<Readable> {
  const secure = url.protocol === 'https:';
  const [{ get }, { connect }] = await Promise.all([
    secure ? import('node:https') : import('node:http'),
    import('node:tls'),
  ]);
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const servername = canonicalAddress(host) ? undefined : host;
  const createConnection = (): Duplex => (secure ? connect({ socket: connection, host, servername }) : connection);
  return new Promise((resolve, reject) => {
    const options = { createConnection, signal, defaultPort: secure ? 443 : 80 };
    get(url, options, (response) => {
      if (response.statusCode === 200) resolve(response);
      else reject(new Error(`The server of "speedTestUrl" answered with status ${response.statusCode}.`));
    }).on('error', reject);
  });
}
