import type { CongestionGroup } from '../congestion/controller.ts';
import type { Endpoint } from '../packet/address.ts';
import type { WireDsn } from '../packet/dss.ts';
import { encodeMptcpOption, type MptcpOption } from '../packet/mptcp-option.ts';
import type { Path } from '../tcp/link.ts';
import type { Environment } from './environment.ts';
import { Extensions } from './extensions/extensions.ts';
import type { ExtensionTerms } from './extensions/terms.ts';
import type { Fault } from './fault.ts';
import type { MpCapable } from './handshake/mp-capable.ts';
import type { ConnectionOptions } from './options.ts';
import { Addresses } from './paths/addresses.ts';
import { Signals } from './paths/signals.ts';
import { eligible, Rank } from './send/sending-subflow.ts';
import type { Subflow } from './subflow.ts';

/** All that the two ends tell each other besides data: addresses, priorities, MP_FAIL and the extensions' messages. */
export class Signalling {
  private readonly signals = new Signals();
  private readonly addresses: Addresses;
  private agreed: Extensions | undefined;
  private announceAt = Infinity;
  private changed = false;

  /** `first` is the first subflow's own end: the path that we dial from, or the endpoint that the peer has dialled. */
  constructor(
    private readonly env: Environment,
    private readonly options: Pick<ConnectionOptions, 'announce'>,
    private readonly handshake: MpCapable,
    local: Endpoint,
    first: Path | Endpoint,
  ) {
    this.addresses = new Addresses(env.counters, handshake, this.signals, local, first);
  }

  get due(): number {
    return Math.min(this.signals.due, this.announceAt, this.agreed?.due ?? Infinity);
  }

  get pending(): boolean {
    return this.signals.pending;
  }

  get extensions(): Extensions | undefined {
    return this.agreed;
  }

  get peerAddresses(): readonly Endpoint[] {
    return this.addresses.remote;
  }

  /** The peer has asked not to be joined at its first address, or has removed it. */
  get firstAddressDenied(): boolean {
    return this.handshake.peerDeniesJoin || this.addresses.firstRemoved;
  }

  /** True once, when the peer has announced an address or agreed on an inactivity time. */
  takeChange(): boolean {
    const { changed } = this;
    this.changed = false;
    return changed;
  }

  idOf(local: Path | Endpoint): number {
    return this.addresses.idOf(local);
  }

  extend(terms: ExtensionTerms, congestion: CongestionGroup, openedAt: number, subflows: readonly Subflow[]): void {
    this.agreed = new Extensions(this.env, terms, this.handshake, this.signals, congestion, openedAt);
    for (const subflow of subflows) if (subflow.established) this.agreed.onSubflow(subflow);
  }

  /** Brings what the peer has been told in line with the `announce` option, but not before `notBefore`. */
  announce(notBefore: number): void {
    if (!this.options.announce || !this.handshake.remoteKey) return;
    if (notBefore > this.env.now) this.announceAt = notBefore;
    else this.addresses.announce(this.options.announce(), this.agreed?.trust);
  }

  /** Withdraws the addresses of paths that have gone, and tells of priorities (RFC 8684 section 3.3.8). */
  onPaths(paths: readonly Path[], subflows: readonly Subflow[]): void {
    this.addresses.keepPaths(paths);
    for (const subflow of subflows) {
      if (!subflow.takePriorityChange()) continue;
      const backup = subflow.path?.backup === true;
      const reliably = encodeMptcpOption({ type: 'priority', backup, id: subflow.localId });
      const option = encodeMptcpOption({ type: 'priority', backup });
      this.signals.send(`priority ${subflow.localId} ${subflow.local.port}`, option, { subflow, reliably });
    }
  }

  /** After a fallback, MP_FAIL is all that is left to say. */
  sendFail(subflow: Subflow, dsn: WireDsn, once: boolean): void {
    this.signals.clear();
    this.signals.send('fail', encodeMptcpOption({ type: 'fail', dsn }), { subflow, attempts: once ? 1 : undefined });
  }

  onOption(option: MptcpOption, subflow: Subflow, subflows: readonly Subflow[]): void {
    const { addresses, agreed } = this;
    switch (option.type) {
      case 'addAddress':
        if (addresses.onAddAddress(option, subflow.remote.port, agreed?.trust)) this.changed = true;
        break;
      case 'removeAddress':
        // The option is not authenticated, so a subflow is only put aside until it fails a probe (section 3.4.2).
        for (const id of option.ids) {
          const affected = subflows.filter(({ remoteId, withdrawn }) => remoteId === id && !withdrawn);
          if (addresses.onRemoveAddress(id) || affected.length > 0) this.env.counters.addressesRemoved++;
          agreed?.trust?.setRemote(id, false);
          for (const each of affected) each.withdraw();
        }
        break;
      case 'priority':
        this.setPriority(option.backup, this.handshake.version === 0 ? (option.id ?? subflow) : subflow, subflows);
        break;
      case 'inactivity':
        if (agreed?.onInactivityOption(option.seconds)) this.changed = true;
        break;
      case 'addressTrust':
        agreed?.trust?.onOption(option, subflow);
        break;
      default:
    }
  }

  onControlAck(ack: WireDsn): void {
    if (this.agreed!.onControlAck(ack)) this.addresses.announceAgain(this.agreed!.trust);
  }

  /** Acts on the messages that the last segment on `subflow` has added to the control stream. */
  readControl(subflow: Subflow, subflows: readonly Subflow[]): Fault | undefined {
    const { agreed } = this;
    const input = agreed?.control?.read(subflow);
    if (!agreed || !input) return undefined;
    for (const message of input.messages) {
      const result = agreed.onMessage(message, subflows);
      if (result === 'keys-retired') this.addresses.announceAgain(agreed.trust);
      else if (result?.type === 'addAddress' || result?.type === 'removeAddress')
        this.onOption(result, subflow, subflows);
      else if (result?.type === 'priority' && result.id !== undefined)
        this.setPriority(result.backup, result.id, subflows);
    }
    return input.malformed ? 'protocol-error' : undefined;
  }

  /** Control bytes would spoil a fallback to plain TCP, so none is sent until that is `settled`. */
  flushControl(subflows: readonly Subflow[], settled: boolean): void {
    const control = this.agreed?.control;
    if (control?.pending) control.flush(this.carrierAmong(subflows), this.controlReady(settled));
  }

  /** Returns whether that has given the control stream something to send. */
  flushSignals(subflows: readonly Subflow[], settled: boolean): boolean {
    const { signals, handshake } = this;
    // Linux takes any other option, in place of a third ACK that it has missed, as the end of MPTCP.
    if (!signals.pending || (handshake.multipath && handshake.repeatsKeys)) return false;
    const control = this.controlReady(settled) ? this.agreed?.control : undefined;
    return signals.flush(this.env.now, this.carrierAmong(subflows), control);
  }

  /** Serves the deadline that came first. The owner then flushes, and does what is returned. */
  onTimer(): 'announce' | 'assume-key' | undefined {
    const { due } = this;
    if (due === this.announceAt) {
      this.announceAt = Infinity;
      return 'announce';
    }
    if (due !== this.signals.due) return this.agreed!.onTimer();
    this.signals.onTimer();
    return undefined;
  }

  /** Drops the options that wait to be sent. */
  clear(): void {
    this.signals.clear();
  }

  private controlReady(settled: boolean): boolean {
    return settled && this.handshake.multipath && this.handshake.remoteKey !== undefined;
  }

  /** A trusted subflow if any works, else one of those that carry data. */
  private carrierAmong(subflows: readonly Subflow[]): Subflow | undefined {
    const trusted = subflows.find((subflow) => subflow.rank < Rank.suspect && this.agreed?.trust?.trusts(subflow));
    return trusted ?? eligible(subflows).find(({ synchronized }) => synchronized);
  }

  /** For every subflow from the peer's address of this ID, or for just this subflow. */
  private setPriority(backup: boolean, which: number | Subflow, subflows: readonly Subflow[]): void {
    for (const subflow of subflows) {
      const meant = subflow === which || subflow.remoteId === which;
      if (meant && subflow.setPeerBackup(backup)) this.env.counters.priorityChanges++;
    }
  }
}
