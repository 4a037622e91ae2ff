// Recognises captive portals. Unless the user names a probe, only the converter's own address is asked.
import type { Socket } from 'node:net';
import { canonicalAddress, type Endpoint } from '../../packet/address.ts';
import type { Context } from '../context.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Resolver } from '../dns/resolver.ts';
import type { Direct } from './direct.ts';
import type { Links } from '../links/links.ts';
import { within } from '../race.ts';
import type { Uplink } from '../links/uplink.ts';

const HTTP_PORT = 80;
const PROBE_LIMIT_MS = 4_000;
const PROBE_EVERY_MS = 5_000;
const PROBE_METERED_EVERY_MS = 120_000;
const MAX_HEAD_BYTES = 8_192;
const MAX_URL_LENGTH = 2_048;
const NETWORK_AUTHENTICATION_REQUIRED = 511;

interface Probe {
  readonly url: URL;
  /** Whether the real server answers 204. A converter's host may answer anything, or nothing. */
  readonly expectsNoContent: boolean;
}

export class Portals {
  private readonly probed = new WeakMap<Uplink, { probe: Probe; epoch: number; nextAt: number }>();

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly direct: Direct,
    private readonly resolver: Resolver,
  ) {}

  /** The converter does not answer on this link. */
  suspect(link: Uplink, converter: RemoteConverter): void {
    const endpoint = converter.endpoints.find(({ address }) => link.dialled(address) !== undefined);
    const host = endpoint?.address.includes(':') ? `[${endpoint.address}]` : endpoint?.address;
    const probe = this.configured() ?? (host && { url: new URL(`http://${host}/`), expectsNoContent: false });
    if (probe && link.kind !== 'cellular') this.probeIfDue(link, probe);
  }

  /** Looks at each network when it is joined, if the user has named a probe, and at a portal until it has gone. */
  refresh(): void {
    const configured = this.configured();
    for (const link of this.links.usable) {
      const last = this.probed.get(link);
      if (link.portal && last) this.probeIfDue(link, last.probe);
      else if (configured && (last?.epoch !== link.epoch || link.stalled)) this.probeIfDue(link, configured);
    }
  }

  private configured(): Probe | undefined {
    const { portalProbe } = this.context.settings();
    return portalProbe === undefined ? undefined : { url: new URL(portalProbe), expectsNoContent: true };
  }

  private probeIfDue(link: Uplink, probe: Probe): void {
    const { stack } = this.context;
    const { epoch } = link;
    const last = this.probed.get(link);
    if (this.links.fullTunnelVpn !== undefined || (last?.epoch === epoch && stack.now() < last.nextAt)) return;
    const everyMs = link.metered && !link.portal ? PROBE_METERED_EVERY_MS : PROBE_EVERY_MS;
    this.probed.set(link, { probe, epoch, nextAt: stack.now() + everyMs });
    void within(stack, PROBE_LIMIT_MS, (signal) => this.find(link, probe, signal))
      .catch(() => undefined)
      .then((portal) => {
        if (link.epoch === epoch) this.links.setPortal(link, portal);
      });
  }

  private async find(link: Uplink, { url, expectsNoContent }: Probe, signal: AbortSignal): Promise<Uplink['portal']> {
    const [address] = await this.addressesOf(url, link);
    if (address === undefined) return undefined;
    const server: Endpoint = { address, port: Number(url.port) || HTTP_PORT };
    const head = await askForHead(await this.direct.socketOn(link, server, signal), url, signal);
    const page = loginPage(head, url, expectsNoContent);
    return page && { url: page.href, addresses: await this.addressesOf(page, link) };
  }

  /** A portal's name is often known only to its own network. */
  private async addressesOf({ hostname }: URL, link: Uplink): Promise<string[]> {
    const literal = canonicalAddress(hostname.replace(/^\[|\]$/g, ''));
    return literal ? [literal] : this.resolver.resolveOn(link, hostname);
  }
}

/** Where to log in, if the head of the response to `asked` is a portal's. */
export function loginPage(head: string, asked: URL, expectsNoContent: boolean): URL | undefined {
  const status = Number(/^HTTP\/1\.[01] (\d{3})\b/.exec(head)?.[1]);
  const location = /\r?\nlocation:[ \t]*(\S+)/i.exec(head)?.[1];
  const given = location && URL.parse(location, asked.href);
  // The address is shown to the user and opened in a browser, so nothing but a web page will do.
  const page = given && /^https?:$/.test(given.protocol) && given.href.length <= MAX_URL_LENGTH ? given : undefined;
  const redirected = status >= 300 && status < 400;
  if (status === NETWORK_AUTHENTICATION_REQUIRED) return page ?? asked;
  if (expectsNoContent) return redirected || status === 200 ? (page ?? asked) : undefined;
  return redirected && page?.hostname !== asked.hostname ? page : undefined;
}

function askForHead(socket: Socket, url: URL, signal: AbortSignal): Promise<string> {
  return new Promise((resolve) => {
    let head = '';
    const finish = (): void => {
      socket.destroy();
      resolve(head.split(/\r?\n\r?\n/)[0]!.slice(0, MAX_HEAD_BYTES));
    };
    signal.addEventListener('abort', finish);
    socket.on('end', finish).on('close', finish);
    socket.on('data', (bytes: Buffer) => {
      head += bytes.toString('latin1');
      if (head.length > MAX_HEAD_BYTES || /\n\r?\n/.test(head)) finish();
    });
    socket.write(`GET ${url.pathname}${url.search} HTTP/1.1\r\nHost: ${url.host}\r\nConnection: close\r\n\r\n`);
  });
}
