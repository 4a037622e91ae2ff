// What the resolver needs of the system. `systemNames` in system-names.ts makes the real one.
import type { Family } from '../../packet/address.ts';

export interface NameServer {
  readonly address: string;
  /** The interface to ask it by. Left out, the one that the system's routes give. */
  readonly interfaceName?: string;
}

/** How the system resolves names. */
export interface ResolverConfiguration {
  readonly servers: readonly NameServer[];
  readonly search: readonly string[];
  /** A name with fewer dots is tried under the search domains first. */
  readonly ndots: number;
  /** How long one server has before the next is asked. */
  readonly timeoutMs: number;
  /**
   * What the system knows besides its hosts file and `servers`.
   * - `nearby`: only names with no dot, and those under `.local`.
   * - `any`: any name, as with macOS's scoped resolvers or a directory service.
   */
  readonly otherSources: 'none' | 'nearby' | 'any';
}

export interface Hosts {
  addressesOf(name: string): readonly string[] | undefined;
  nameOf(address: string): string | undefined;
}

export interface NameService {
  configuration(): ResolverConfiguration;
  hosts(): Hosts;
  /** `getaddrinfo`, of which only two run at once. No such name gives an empty list; no answer is a rejection. */
  lookUp(name: string, family: Family): Promise<string[]>;
  /** Sends one DNS message, again while it is unanswered, and resolves with the whole reply. */
  exchange(message: Buffer, server: NameServer, signal: AbortSignal): Promise<Buffer>;
}
