import type { Endpoint } from '../packet/address.ts';
import type { Burst } from '../packet/burst.ts';

/**
 * Where packets leave and arrive: a TUN device, a UDP socket, an emulated link. A connection is told apart by its
 * link as well as its addresses, and answers on the link that it heard on.
 */
export interface Link {
  /** The interface, as users know it. Two transports over one interface share the name. */
  readonly name: string;
  /** The largest IP packet on the wire. It may change; path-MTU discovery goes below it. */
  readonly mtu: number;
  /** Must not call back into the stack. A burst that cannot be sent is dropped. */
  send(burst: Burst): void;
  /** Where the stack shares its addresses with a host: whether the host, or a guest behind it, has this flow or port. */
  isTaken?(local: Endpoint, remote: Endpoint): boolean;
  /** The stack has done with a flow, so the host may have it. */
  release?(local: Endpoint, remote: Endpoint): void;
}

export interface PortRange {
  readonly first: number;
  readonly last: number;
}

export interface LocalPorts extends PortRange {
  /** For when the first range is crowded, and only toward the `remote` ports. */
  readonly spare?: PortRange & { readonly remote: PortRange };
}

/** A way out: one address on one link. Its identity matters: a new address or network is a new `Path`. */
export interface Path {
  readonly link: Link;
  readonly address: string;
  /** The local ports that the stack may use here. */
  readonly ports: LocalPorts;
  /** Carries data, in either direction, only while no other path works. The peer is told with MP_PRIO. */
  backup?: boolean;
  /** Passes nothing for now, as far as its owner knows: it keeps its subflows, but is the last resort. */
  suspect?: boolean;
  /** Its network validates source addresses, so the extension for trusted paths prefers it for control messages. */
  trusted?: boolean;
  /**
   * The address to dial on this path for a peer's address (NAT64), or undefined if the peer cannot be reached.
   * Without it, the path reaches addresses of its own family.
   */
  translate?(remote: string): string | undefined;
}
