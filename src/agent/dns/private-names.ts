// While encryption is required, the few names that a server other than the converter's may hear. A network chooses its
// own search domains and login page, so each exception is as narrow as its purpose allows.
import { LRUCache } from 'lru-cache';
import type { Context } from '../context.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { requiresEncryption } from '../privacy.ts';

const MAX_CONVERTER_NAMES = 64;
/** RFC 6762 and its appendix G, and RFC 8375. */
const LOCAL_DOMAINS = ['local', 'localhost', 'localdomain', 'lan', 'home', 'internal', 'home.arpa'];
/** RFC 6303. */
const PRIVATE_REVERSE = /\.(?:(?:10|168\.192|(?:1[6-9]|2\d|3[01])\.172|254\.169)\.in-addr|[cde]\.f\.ip6)\.arpa$/;
/** One label, behind those of a service (RFC 2782). */
const HOST = /^(?:_[^.]+\.)*[^.]*$/;

export class PrivateNames {
  private readonly converterNames = new LRUCache<string, true>({ max: MAX_CONVERTER_NAMES });

  constructor(
    private readonly context: Context,
    private readonly links: Links,
  ) {}

  /** The converter cannot be asked where it is itself. */
  exceptConverter(name: string): void {
    this.converterNames.set(name.toLowerCase(), true);
  }

  /** Whether the servers of a link must not hear of it. */
  hides(name: string): boolean {
    if (!requiresEncryption(this.context) || this.links.fullTunnelVpn !== undefined) return false;
    const direct = this.context.settings().rules.filter(({ route }) => route === 'direct');
    const excepted = direct.some(({ domain }) => domain !== undefined && isWithin(name, domain));
    return !excepted && !this.converterNames.has(name) && !isLocal(name);
  }

  /** Whether it is a host under a search domain. A network may give any domain, so the converter is asked first. */
  isClaimed(name: string): boolean {
    const { names, host } = this.context.network;
    const given = host.network().interfaces.flatMap(({ dnsDomains = [] }) => dnsDomains);
    return [...names.configuration().search, ...given].some((domain) => domain.includes('.') && isHostOf(name, domain));
  }

  /** Whether the system asks a VPN's servers for it. */
  goesToVpn(name: string): boolean {
    const { names, host } = this.context.network;
    const { servers } = names.configuration();
    if (servers.length > 0 && servers.every(({ address }) => this.links.entersVpn(address))) return true;
    return host
      .network()
      .interfaces.some(
        ({ vpn, dnsDomains = [] }) => vpn && dnsDomains.some((domain) => domain === '' || isWithin(name, domain)),
      );
  }

  /** The link whose login page has this name, or one beside it. */
  portalOf(name: string): Uplink | undefined {
    return this.links.usable.find(({ portal }) => {
      const page = portal && new URL(portal.url).hostname;
      const site = page?.replace(/^[^.]+\.(?=.+\.)/, '');
      return site !== undefined && (name === page || (site.includes('.') && isWithin(name, site)));
    });
  }
}

function isLocal(name: string): boolean {
  return HOST.test(name) || PRIVATE_REVERSE.test(name) || LOCAL_DOMAINS.some((domain) => isHostOf(name, domain));
}

/** Only one right under the domain: a resolver also tries `example.org.lan` when `example.org` fails. */
function isHostOf(name: string, domain: string): boolean {
  return isWithin(name, domain) && HOST.test(name.slice(0, -domain.length - 1));
}

function isWithin(name: string, domain: string): boolean {
  return name === domain || name.endsWith(`.${domain}`);
}
