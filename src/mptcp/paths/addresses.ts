import { type Endpoint, isUnicast, sameEndpoint } from '../../packet/address.ts';
import { type AddAddress, encodeMptcpOption } from '../../packet/mptcp-option.ts';
import type { Timer } from '../../tcp/environment.ts';
import type { Path } from '../../tcp/link.ts';
import type { Connection } from '../connection.ts';
import { type KeyPair, sameSecret, signAddress } from '../handshake/keys.ts';
import type { Subflow } from '../subflow.ts';

/** Addresses that each end may have announced at a time. */
const MAX_ADDRESSES = 8;

/** A path that we dial from, or an endpoint that the peer dials. */
type Local = Path | Endpoint;

const NONE = [] as const;

function isSame(a: Local, b: Local): boolean {
  return 'link' in a || 'link' in b ? a === b : sameEndpoint(a, b);
}

/**
 * Address IDs, and the ADD_ADDR and REMOVE_ADDR options that carry them (RFC 8684 section 3.4). Its lists are short, and
 * are replaced rather than grown, which would leave spare room in each.
 */
export class Addresses {
  /** What the peer has announced, with its IDs. */
  remote: readonly (Endpoint & { readonly id: number })[] = NONE;
  private ids: readonly { readonly local: Local; readonly id: number }[] = NONE;
  private announced: readonly Endpoint[] = NONE;
  private lastId = 0;
  private timer: Timer | undefined;

  constructor(private readonly connection: Connection) {}

  /** The first address has the ID zero. */
  setFirst(local: Local): void {
    this.ids = [{ local, id: 0 }];
  }

  idOf(local: Local): number {
    const known = this.ids.find((entry) => isSame(entry.local, local));
    if (known) return known.id;
    // IDs go round, so that a late REMOVE_ADDR does not hit a new address.
    do this.lastId = (this.lastId % 255) + 1;
    while (this.ids.length < 255 && this.ids.some(({ id }) => id === this.lastId));
    this.ids = this.ids.concat({ local, id: this.lastId });
    return this.lastId;
  }

  /** Withdraws the IDs of paths that are no longer among these. */
  keepPaths(paths: readonly Path[]): void {
    for (const { local } of this.ids) if ('link' in local && !paths.includes(local)) this.withdraw(local);
  }

  /** Brings what the peer has been told in line with the `announce` option. */
  announce(): void {
    const { options, opening, local, env, branchesAt } = this.connection;
    if (!options.announce || !opening.remoteKey) return;
    if (branchesAt > env.now) return (this.timer ??= env.timer(this)).arm(branchesAt);
    const wanted = options
      .announce()
      .map(({ address, port }) => ({ address, port: port || local.port }))
      .filter((endpoint) => !sameEndpoint(endpoint, local))
      .slice(0, MAX_ADDRESSES);
    for (const old of this.announced) if (!wanted.some((kept) => sameEndpoint(kept, old))) this.withdraw(old);
    for (const endpoint of wanted) {
      if (this.announced.some((old) => sameEndpoint(old, endpoint))) continue;
      env.counters.addressesAnnounced++;
      this.sendAddress(endpoint);
    }
    this.announced = wanted.slice();
  }

  /** The keys have changed, and an announcement that is still on its way would fail its check. */
  announceAgain(): void {
    for (const endpoint of this.announced) this.sendAddress(endpoint);
  }

  onAddAddress(option: AddAddress, subflow: Subflow): void {
    const { opening, signals, env, paths, extensions } = this.connection;
    const { id, address, port } = option;
    if (option.echo) return this.onEcho(option);
    if (!opening.remoteKey) return;
    const fields = { id, address, port, trusted: extensions?.trust && option.trusted };
    const signed = ({ local, remote }: KeyPair): boolean => sameSecret(option.hmac, signAddress(remote, local, fields));
    if (opening.version === 1 && !opening.keyPairs.some(signed)) {
      env.counters.addressesBadHmac++;
      return;
    }
    const known = this.remote.find((entry) => entry.id === id);
    if (known ? known.address !== address : this.remote.length >= MAX_ADDRESSES) return;
    if (opening.version === 1)
      signals.send(`echo ${id}`, encodeMptcpOption({ type: 'addAddress', ...fields, echo: true }), { attempts: 1 });
    extensions?.trust?.setRemote(id, option.trusted === true);
    const endpoint = { id, address, port: port || subflow.tcb.remote.port };
    if (!isUnicast(address) || (known && sameEndpoint(known, endpoint))) return;
    env.counters.addressesLearned++;
    this.remote = this.remote.filter((entry) => entry !== known).concat(endpoint);
    paths?.review();
  }

  /** The option is not authenticated, so a subflow is only put aside until it fails a probe (section 3.4.2). */
  onRemoveAddress(ids: readonly number[]): void {
    const { connection } = this;
    for (const id of ids) {
      const affected = connection.subflows.filter((subflow) => subflow.remoteId === id && !subflow.withdrawn);
      const kept = this.remote.filter((entry) => entry.id !== id);
      if (kept.length < this.remote.length || affected.length > 0) connection.env.counters.addressesRemoved++;
      this.remote = kept;
      connection.extensions?.trust?.setRemote(id, false);
      if (id === 0) connection.opening.peerDeniesJoin = true;
      for (const subflow of affected) subflow.onWithdrawn();
    }
  }

  /** For every subflow from the peer's address `id`, or for just this one. */
  onPriority(backup: boolean, which: number | Subflow): void {
    const { subflows, env } = this.connection;
    for (const subflow of subflows) {
      if ((subflow !== which && subflow.remoteId !== which) || subflow.peerBackup === backup) continue;
      subflow.peerBackup = backup;
      env.counters.priorityChanges++;
    }
  }

  /** The crowd no longer holds the announcements back. */
  onTimer(): void {
    this.timer = undefined;
    if (this.connection.joinable) this.announce();
  }

  close(): void {
    this.timer?.dispose();
  }

  private sendAddress(endpoint: Endpoint): void {
    const { opening, local, signals, extensions, active } = this.connection;
    const port = endpoint.port === local.port ? 0 : endpoint.port;
    const fields = { id: this.idOf(endpoint), address: endpoint.address, port, trusted: extensions?.trust && !active };
    const keys = opening.keyPairs[0]!;
    const hmac = opening.version === 1 ? signAddress(keys.local, keys.remote, fields) : undefined;
    const option = encodeMptcpOption({ type: 'addAddress', ...fields, hmac, echo: false });
    signals.send(`address ${fields.id}`, option, { reliably: option });
  }

  private onEcho({ id, address }: AddAddress): void {
    const echoed = this.announced.some((endpoint) => endpoint.address === address && this.idOf(endpoint) === id);
    if (echoed) this.connection.signals.cancel(`address ${id}`);
  }

  private withdraw(local: Local): void {
    const id = this.idOf(local);
    this.ids = this.ids.filter((entry) => entry.id !== id);
    const option = encodeMptcpOption({ type: 'removeAddress', ids: [id] });
    this.connection.signals.send(`address ${id}`, option, { reliably: option });
  }
}
