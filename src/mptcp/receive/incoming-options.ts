// Acts on the MPTCP options of segments that have passed TCP's checks.
import { type MptcpOption, ResetReason } from '../../packet/mptcp-option.ts';
import type { Segment } from '../../packet/segment.ts';
import { sameSecret } from '../handshake/keys.ts';
import type { ConnectOptions } from '../options.ts';
import type { Subflow } from '../subflow.ts';

/** For a segment that starts at `offset`. Returns false if the segment must be dropped. */
export function readOptions(subflow: Subflow, segment: Segment, offset: number): boolean {
  const { connection, tcb } = subflow;
  const { opening, fallback, sender } = connection;
  if (!connection.multipath) {
    if (!fallback.contradicts(segment)) return true;
    connection.fail({ kind: 'meddled' });
    return false;
  }
  subflow.heardBare = !segment.hasMptcp;
  if (subflow.heardBare && segment.length === 0) fallback.onBareAck();
  if (connection.multipath) fallback.checkFin(subflow, segment);
  const window = tcb.windowOf(segment);
  for (const option of segment.mptcp) {
    if (!connection.multipath || tcb.ended) return true;
    if (!obey(subflow, option, window)) return false;
  }

  const { dss } = segment;
  if (!dss.present || !connection.multipath || tcb.ended) return true;
  const { control, feedback } = connection.extensions ?? {};
  if (dss.control && (connection.extensions ?? (connection.options as Partial<ConnectOptions>).extensions)) {
    // It may have overtaken the answer that agrees to it, and must never be taken for data.
    if (!control) return false;
    if (dss.hasAck) control.onAck(dss.ack);
    return !dss.hasMapping || subflow.inbound.learnControl(segment, offset, control);
  }
  if (segment.payloadLength > 0) feedback?.onData(subflow, segment);
  if (dss.hasMapping && !subflow.inbound.learn(segment, offset)) return false;
  if (!connection.multipath || tcb.ended) return true;
  if (!opening.dssSeen) {
    opening.dssSeen = true;
    connection.paths?.review();
  }
  if (dss.hasAck && sender.onDataAck(dss.ack, window) && !opening.keyConfirmed) {
    opening.keyConfirmed = true;
    // Until now our acknowledgments had no room for a Data ACK.
    if (connection.active && connection.receiver.confirmed) subflow.ackSoon();
  }
  return true;
}

function obey(subflow: Subflow, option: MptcpOption, window: number): boolean {
  const { connection, tcb } = subflow;
  const { counters } = connection.env;
  switch (option.type) {
    case 'capable':
      if (subflow.join || !connection.opening.onThirdAck(option)) return true;
      connection.sender.openWindow(window);
      // Our Data ACK is what tells the peer that its key has arrived.
      subflow.ackSoon();
      return subflow.inbound.learnFirst(option);
    case 'joinAck':
      tcb.sendAck();
      break;
    case 'addAddress':
      connection.addresses.onAddAddress(option, subflow);
      break;
    case 'removeAddress':
      connection.addresses.onRemoveAddress(option.ids);
      break;
    case 'priority':
      connection.addresses.onPriority(
        option.backup,
        connection.opening.version === 0 ? (option.id ?? subflow) : subflow,
      );
      break;
    case 'inactivity':
      connection.extensions?.onInactivityOption(option.seconds);
      break;
    case 'addressTrust':
      connection.extensions?.trust?.onOption(option, subflow);
      break;
    case 'fail': {
      const { sender, opening } = connection;
      const offset = sender.space!.toOffset(option.dsn, sender.acked);
      counters.failuresReported++;
      // A peer that has lost our options says so in the same way, but names no byte of ours.
      const changed = opening.checksums && offset >= sender.origin && offset < sender.sent;
      connection.report(changed ? 'payloadChanged' : 'optionsStripped', subflow);
      connection.fallback.onPeerFallback(subflow);
      break;
    }
    case 'fastClose':
      onFastClose(subflow, option.key);
      break;
    default:
  }
  return true;
}

/** A reset that is only within the window still counts if it has our key, which no blind attacker knows. */
export function readResetOptions(subflow: Subflow, segment: Segment, exact: boolean): void {
  const { connection } = subflow;
  if (!connection.multipath) return;
  const fastClose = segment.find('fastClose');
  if (fastClose) onFastClose(subflow, fastClose.key, true);
  if (!exact) return;
  const reset = segment.find('reset');
  subflow.resetReason = reset?.reason;
  subflow.refusedForGood = reset !== undefined && !reset.transient && reset.reason === ResetReason.prohibited;
  if (segment.find('fail')) {
    connection.env.counters.failuresReported++;
    subflow.onMeddled('payloadChanged');
  } else if (reset?.reason === ResetReason.middlebox) {
    subflow.onMeddled('optionsStripped');
  }
}

/** RFC 8684 section 3.5. A reset is never answered with a reset. */
function onFastClose(subflow: Subflow, key: Uint8Array, inReset = false): void {
  const { connection } = subflow;
  const { localKey, formerKeys } = connection.opening;
  if (![localKey, formerKeys?.local].some((own) => own && sameSecret(key, own.closeProof))) return;
  connection.env.counters.fastClosesIn++;
  connection.lifetime.onFastClose(inReset ? subflow : undefined);
}
