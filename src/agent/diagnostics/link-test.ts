// The doctor's test of one link against one converter.
import type { Finding } from '../../control/status.ts';
import { NATIVE, UDP } from '../converters/dial-modes.ts';
import type { Reachability } from '../converters/reachability.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Engine } from '../engine.ts';
import type { Uplink } from '../links/uplink.ts';
import { encryptedBy } from './encryption-status.ts';
import { conditionOf, LOOSEN_FILTER, reversePathFault } from './link-status.ts';
import { acceptsTcp, lacksUdp } from './port-tests.ts';
import { measure } from './speed-test.ts';

/** Enough full-sized packets to show that they pass, and little enough for cellular. */
const TRANSFER_BYTES = 20_000;
const TRANSFER_LIMIT_MS = 5_000;
const TRANSPORTS = { tun: 'native MPTCP', udp: 'MPTCP inside UDP', tcp: 'plain TCP' };

/** What may be the converter's fault and not the link's. It is, if every link meets it. */
export type Symptom = 'denied' | 'udpClosed' | 'silent';

export interface LinkResult {
  readonly link: Uplink;
  readonly finding: Finding;
  /** The link itself is in a state to be tested. */
  readonly tested: boolean;
  readonly symptom?: Symptom;
  /** What remains to be said of it, if the symptom is put down to the converter. */
  readonly otherwise?: Finding;
}

type Verdict = Omit<Finding, 'subject'> & Pick<LinkResult, 'symptom'> & { readonly otherwise?: string };

export async function testLink(
  engine: Engine,
  converter: RemoteConverter | undefined,
  link: Uplink,
): Promise<LinkResult> {
  const subject = link.name;
  const reachability = converter?.reachabilityOn(subject);
  const { state, reason: text = '', remedy } = conditionOf(engine, link);
  const untested = (finding: Omit<Finding, 'subject'>): LinkResult => ({
    link,
    tested: false,
    finding: { subject, ...finding },
  });
  if (state === 'off' || engine.router.suspension?.by === 'vpn') return untested({ result: 'skipped', text });
  // If its name is a slip, that is said of the settings.
  if (!link.everPresent) return untested({ result: 'skipped', text });
  if (state === 'down' || state === 'capped') return untested({ result: 'warning', text, remedy });
  if (link.portal) return untested({ result: 'failed', text, remedy: `Open ${link.portal.url} in a browser.` });
  if (state === 'blocked') return untested({ result: 'failed', text, remedy });
  if (!converter || !reachability) {
    if (state === 'stalled') return untested({ result: 'failed', text, remedy });
    return untested({
      result: 'skipped',
      text: 'It is connected. With no converter there is nothing to test it against.',
    });
  }
  const works = reachability.viable && state !== 'stalled';
  const { symptom, otherwise, ...verdict } = await (works ? testTransfer : whyUnreachable)(
    engine,
    converter,
    reachability,
  );
  return {
    link,
    tested: true,
    symptom,
    finding: { subject, ...verdict },
    otherwise: otherwise === undefined ? undefined : { subject, result: 'ok', text: otherwise },
  };
}

async function testTransfer(engine: Engine, converter: RemoteConverter, reachability: Reachability): Promise<Verdict> {
  const { link } = reachability;
  const { mode } = reachability.approach!;
  const carrier = encryptedBy(converter, link);
  const how = carrier ? `encrypted MPTCP inside ${carrier.toUpperCase()}` : TRANSPORTS[mode.transport];
  const text = `It reaches ${converter.name} in ${Math.round(reachability.rttMs ?? 0)} ms, by ${how}.`;
  const limits = { limitMs: TRANSFER_LIMIT_MS, maxBytes: TRANSFER_BYTES };
  // Another make of converter has no test service, which is no fault of the link.
  const transfer = await measure(engine, converter, [link], limits).catch(() => undefined);
  if (transfer && transfer.bytes < TRANSFER_BYTES) {
    const remedy = "Try a smaller MTU on the interface, or another network if this one's signal is poor.";
    return { result: 'failed', text: `${text} But a short download did not finish.`, remedy };
  }
  const { explanation } = reachability;
  if (explanation) {
    const remedy = mode.transport === 'tcp' ? "Use another network, or open the converter's port to UDP." : undefined;
    return { result: mode === NATIVE || mode === UDP ? 'ok' : 'warning', text: `${text} ${explanation}`, remedy };
  }
  // Native MPTCP is not subject to the filter, but UDP is.
  const filtered = engine.links.systemChoice(4) !== link && engine.context.network.host.filtersStrictly?.(link.name);
  const hasUdp = mode === UDP ? carrier !== 'tcp' : !(await lacksUdp(engine, converter, link));
  if (hasUdp) return { result: 'ok', text };
  if (filtered)
    return { result: 'warning', text: `${text} But a strict rp_filter drops its UDP.`, remedy: LOOSEN_FILTER };
  return {
    result: 'warning',
    symptom: 'udpClosed',
    otherwise: text,
    text: `${text} But its network lets no UDP through.`,
  };
}

async function whyUnreachable(
  engine: Engine,
  converter: RemoteConverter,
  reachability: Reachability,
): Promise<Verdict> {
  const { name } = converter;
  const { link, explanation, seenAs } = reachability;
  const result = 'failed';
  if (explanation) return { result, text: explanation, remedy: 'Use another network.' };
  if (reachability.state === 'denied') {
    const text = `${name} does not serve this link's address${seenAs ? `, ${seenAs}` : ''}.`;
    return { result, symptom: 'denied', text, remedy: ASK_FOR_INVITATION };
  }
  if (!reachability.approach) {
    const remedy = 'Give the converter an address in both IPv4 and IPv6, and check "transport" in the settings.';
    const isConverters = converter.endpoints.length === 0 || converter.behindVpn;
    return { result, symptom: isConverters ? 'silent' : undefined, text: `It has no path to ${name}.`, remedy };
  }
  if (link.native.length === 0 && (await acceptsTcp(engine, converter, link))) {
    const text = `Its network lets TCP through to ${name}, but no UDP.`;
    return { result, symptom: 'udpClosed', text, remedy: `Use another network.${withoutUdp(engine)}` };
  }
  const filter = reversePathFault(engine, link);
  if (filter) return { result, text: filter.reason, remedy: filter.remedy };
  const { state, reason, remedy } = conditionOf(engine, link);
  if (state === 'stalled') return { result, text: reason!, remedy };
  const check = 'Check that the link is online, and that no firewall blocks the converter.';
  return { result, symptom: 'silent', text: `It gets no answer from ${name}.`, remedy: check };
}

export const ASK_FOR_INVITATION =
  'Ask its administrator for an invitation, and run "plait up" with it. A fixed address can also go in "clients.allow".';

/** A further remedy, where this laptop could do without UDP. */
export function withoutUdp({ links }: Engine): string {
  return links.transports.helper.state === 'none' ? ' Or run "sudo plait setup", and Plait will bond over TCP.' : '';
}
