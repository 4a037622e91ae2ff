// Where a server sees a connection come from (RFC 8803 section 4.4): the client's address, a pool's, or the host's.
import type { ConverterConfig } from '../config/converter-schema.ts';
import type { DialFailure } from '../convert/request.ts';
import { familyOf } from '../packet/address.ts';
import type { Path } from '../tcp/link.ts';
import type { ConverterTun } from '../transport/tun.ts';
import type { DialRequest } from './dialer.ts';
import { Networks } from './networks.ts';
import { AddressPool } from './pool.ts';

/** Nothing is sent to these. They stand for "anywhere" when the routing table is asked. */
const ANYWHERE = ['192.0.2.1', '2001:db8::1'];
/** "Administratively prohibited", in ICMP and ICMPv6. */
const PROHIBITED = { 4: 13, 6: 1 };

export class Sources {
  readonly pool: AddressPool;
  /** Besides the host's own addresses, all that connections may leave from. */
  readonly networks: readonly string[];
  private readonly preserved: Networks;

  constructor({ source, clients }: Pick<ConverterConfig, 'source' | 'clients'>) {
    const preserved = source.preserve ? clients.allow : [];
    this.pool = new AddressPool(source.pool);
    this.networks = [...source.pool, ...preserved];
    this.preserved = new Networks(preserved);
  }

  covers(address: string): boolean {
    return this.preserved.has(address) || this.networks.includes(address);
  }

  route(
    host: Pick<ConverterTun, 'path' | 'sourceFor' | 'permits'>,
    { client, from, destination }: DialRequest,
  ): Path | DialFailure {
    const family = familyOf(destination.address);
    const own = host.sourceFor(destination.address);
    if (own === undefined) {
      // Lacking one family, or one route, is no reason for the client to shun this converter.
      const online = ANYWHERE.some((address) => host.sourceFor(address) !== undefined);
      return online ? { kind: 'unreachable', family, code: 0 } : { kind: 'offline' };
    }
    if (!host.permits(destination)) return { kind: 'unreachable', family, code: PROHIBITED[family] };
    const preserve = familyOf(from.address) === family && this.preserved.has(from.address);
    return host.path(preserve ? from.address : (this.pool.addressFor(client.key, family) ?? own));
  }
}
