import { type Endpoint, isUnicast, sameEndpoint } from '../../packet/address.ts';
import { type AddAddress, encodeMptcpOption } from '../../packet/mptcp-option.ts';
import type { Path } from '../../tcp/link.ts';
import type { MptcpCounters } from '../counters.ts';
import { type KeyPair, sameSecret, signAddress } from '../handshake/keys.ts';
import type { MpCapable } from '../handshake/mp-capable.ts';
import type { Signals } from './signals.ts';

/** An address ID has eight bits, and zero is the first subflow's. */
const MAX_ID = 255;
/** Addresses that each end may have announced at a time. */
const MAX_ADDRESSES = 8;

/** A path that we dial from, or an endpoint that the peer dials. */
type Local = Path | Endpoint;

/** The table of trusted paths, where that extension is in use. */
type Trust = { setRemote(id: number, trusted: boolean): void } | undefined;

const NONE = [] as const;

function isSame(a: Local, b: Local): boolean {
  return 'link' in a || 'link' in b ? a === b : sameEndpoint(a, b);
}

/**
 * Address IDs, and the ADD_ADDR and REMOVE_ADDR options that carry them (RFC 8684 section 3.4). Its lists are short, and
 * are replaced rather than grown, which would leave spare room in each.
 */
export class Addresses {
  private learned: readonly (Endpoint & { readonly id: number })[] = NONE;
  private ids: readonly { readonly local: Local; readonly id: number }[];
  private announced: readonly Endpoint[] = NONE;
  private lastId = 0;
  private zeroRemoved = false;

  /** `local` is the first subflow's endpoint, and `first` what the ID zero stands for. */
  constructor(
    private readonly counters: MptcpCounters,
    private readonly handshake: Pick<MpCapable, 'active' | 'version' | 'keyPairs'>,
    private readonly signals: Pick<Signals, 'send' | 'cancel'>,
    private readonly local: Endpoint,
    first: Local,
  ) {
    this.ids = [{ local: first, id: 0 }];
  }

  /** What the peer has announced. */
  get remote(): readonly Endpoint[] {
    return this.learned;
  }

  /** The peer has removed the address of the first subflow. */
  get firstRemoved(): boolean {
    return this.zeroRemoved;
  }

  idOf(local: Local): number {
    const known = this.ids.find((entry) => isSame(entry.local, local));
    if (known) return known.id;
    // IDs go round, so that a late REMOVE_ADDR does not hit a new address.
    do this.lastId = (this.lastId % MAX_ID) + 1;
    while (this.ids.length < MAX_ID && this.ids.some(({ id }) => id === this.lastId));
    this.ids = this.ids.concat({ local, id: this.lastId });
    return this.lastId;
  }

  /** Withdraws the IDs of paths that are no longer among these. */
  keepPaths(paths: readonly Path[]): void {
    for (const { local } of this.ids) if ('link' in local && !paths.includes(local)) this.withdraw(local);
  }

  /** Brings what the peer has been told in line with these. Port 0 means the first subflow's. */
  announce(endpoints: readonly Endpoint[], trust: Trust): void {
    const { local } = this;
    const wanted = endpoints
      .map(({ address, port }) => ({ address, port: port || local.port }))
      .filter((endpoint) => !sameEndpoint(endpoint, local))
      .slice(0, MAX_ADDRESSES);
    for (const old of this.announced) if (!wanted.some((kept) => sameEndpoint(kept, old))) this.withdraw(old);
    for (const endpoint of wanted) {
      if (this.announced.some((old) => sameEndpoint(old, endpoint))) continue;
      this.counters.addressesAnnounced++;
      this.sendAddress(endpoint, trust);
    }
    this.announced = wanted.slice();
  }

  /** The keys have changed, and an announcement that is still on its way would fail its check. */
  announceAgain(trust: Trust): void {
    for (const endpoint of this.announced) this.sendAddress(endpoint, trust);
  }

  /** Returns whether the option names a new endpoint. Without a port of its own it means `defaultPort`. */
  onAddAddress(option: AddAddress, defaultPort: number, trust: Trust): boolean {
    const { version, keyPairs } = this.handshake;
    const { id, address, port } = option;
    if (option.echo) this.onEcho(option);
    if (option.echo || keyPairs.length === 0) return false;
    const fields = { id, address, port, trusted: trust && option.trusted };
    const signed = ({ local, remote }: KeyPair): boolean => sameSecret(option.hmac, signAddress(remote, local, fields));
    if (version === 1 && !keyPairs.some(signed)) {
      this.counters.addressesBadHmac++;
      return false;
    }
    const known = this.learned.find((entry) => entry.id === id);
    if (known ? known.address !== address : this.learned.length >= MAX_ADDRESSES) return false;
    if (version === 1) {
      this.signals.send(`echo ${id}`, encodeMptcpOption({ type: 'addAddress', ...fields, echo: true }), {
        attempts: 1,
      });
    }
    trust?.setRemote(id, option.trusted === true);
    const endpoint = { id, address, port: port || defaultPort };
    if (!isUnicast(address) || (known && sameEndpoint(known, endpoint))) return false;
    this.counters.addressesLearned++;
    this.learned = this.learned.filter((entry) => entry !== known).concat(endpoint);
    return true;
  }

  /** Returns whether the peer had announced the address. */
  onRemoveAddress(id: number): boolean {
    const { learned } = this;
    this.learned = learned.filter((entry) => entry.id !== id);
    if (id === 0) this.zeroRemoved = true;
    return this.learned.length < learned.length;
  }

  private sendAddress(endpoint: Endpoint, trust: Trust): void {
    const { active, version, keyPairs } = this.handshake;
    const port = endpoint.port === this.local.port ? 0 : endpoint.port;
    const fields = { id: this.idOf(endpoint), address: endpoint.address, port, trusted: trust && !active };
    const { local, remote } = keyPairs[0]!;
    const hmac = version === 1 ? signAddress(local, remote, fields) : undefined;
    const option = encodeMptcpOption({ type: 'addAddress', ...fields, hmac, echo: false });
    this.signals.send(`address ${fields.id}`, option, { reliably: option });
  }

  private onEcho({ id, address }: AddAddress): void {
    const echoed = this.announced.some((endpoint) => endpoint.address === address && this.idOf(endpoint) === id);
    if (echoed) this.signals.cancel(`address ${id}`);
  }

  private withdraw(local: Local): void {
    const id = this.idOf(local);
    this.ids = this.ids.filter((entry) => entry.id !== id);
    const option = encodeMptcpOption({ type: 'removeAddress', ids: [id] });
    this.signals.send(`address ${id}`, option, { reliably: option });
  }
}
