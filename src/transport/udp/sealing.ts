// Turns datagrams in clear into a session's packets, and back. The plaintext is a datagram without its identifier.
import type { Session } from '../../session/session.ts';
import { Sealed } from '../../session/wire.ts';
import type { Datagram, Train } from './socket.ts';
import { HEADER_LENGTH, ID_LENGTH, MAX_UDP_PAYLOAD } from './wire.ts';

/** Stands in the place of the identifier that is not sent. */
export const NO_ID = Buffer.alloc(ID_LENGTH);
/** Where a session is to put what it opens. */
export const plaintext = Buffer.allocUnsafeSlow(HEADER_LENGTH + 65_535);
export const PLAINTEXT_AT = ID_LENGTH;

const sealed = Buffer.allocUnsafeSlow(MAX_UDP_PAYLOAD);

/** It overwrites the identifiers in `train`. The result is valid until the next call. */
export function sealTrain(session: Session, { bytes, length, datagramSize, trafficClass }: Train): Train {
  let end = 0;
  for (let at = 0; at < length; at += datagramSize) {
    bytes[at + ID_LENGTH] = bytes[at]!;
    end = session.seal(bytes, at + ID_LENGTH, Math.min(length, at + datagramSize), sealed, end);
  }
  return { bytes: sealed, length: end, datagramSize: datagramSize - ID_LENGTH + Sealed.overhead, trafficClass };
}

/** The datagram that was in `packet`, which a session has just opened into `plaintext`. */
export function openedFrom({ start, end, from, trafficClass }: Datagram): Datagram {
  plaintext[0] = plaintext[PLAINTEXT_AT]!;
  return { bytes: plaintext, start: 0, end: PLAINTEXT_AT + end - start - Sealed.overhead, from, trafficClass };
}
