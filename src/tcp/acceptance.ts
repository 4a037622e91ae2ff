// Whether to believe a segment: RFC 9293 section 3.10.7.4, as RFC 5961 and RFC 7323 tighten it.
import type { Receiver } from './receiver.ts';
import type { SendStatus } from './status.ts';

type ReceiveSequence = Pick<Receiver, 'next' | 'acknowledged'>;

/** RFC 5961 section 3.2. */
export function judgeReset(seq: number, rcv: ReceiveSequence, window: number): 'exact' | 'in-window' | 'outside' {
  // A peer that resets in answer to our acknowledgment uses the number in it, which may lag behind RCV.NXT.
  if (seq === rcv.next || seq === rcv.acknowledged) return 'exact';
  return seq > rcv.next && seq < rcv.next + window ? 'in-window' : 'outside';
}

/** A closed window still admits acknowledgments. */
export function judgeSequence(
  seq: number,
  length: number,
  rcv: ReceiveSequence,
  window: number,
): 'old' | 'in-window' | 'beyond' {
  if (seq + Math.max(1, length) <= rcv.next) return 'old';
  return seq <= rcv.next + window ? 'in-window' : 'beyond';
}

/** RFC 5961 section 5.2. */
export function isPlausibleAck(ack: number, snd: Pick<SendStatus, 'una' | 'next' | 'maxWindow'>): boolean {
  return ack <= snd.next && ack >= Math.max(1, snd.una - snd.maxWindow);
}
