// Tests each link end to end, now, and says what is wrong and what to do.
import type { Finding } from '../../control/status.ts';
import { messageOf } from '../../host/text.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Engine } from '../engine.ts';
import { requiresEncryption } from '../privacy.ts';
import { encryptedBy, encryptionStatus } from './encryption-status.ts';
import { conditionOf } from './link-status.ts';
import { delay } from '../race.ts';
import type { Reachability } from '../converters/reachability.ts';
import { measure } from './speed-test.ts';
import type { Uplink } from '../links/uplink.ts';
import { NATIVE, UDP } from '../converters/dial-modes.ts';

const PROBE_LIMIT_MS = 8_000;
const POLL_MS = 50;
/** For the comparison of links, and the look for a portal, that follow a failed probe. */
const AFTERMATH_MS = 600;
/** Enough full-sized packets to show that they pass, and little enough for cellular. */
const TRANSFER_BYTES = 20_000;
const TRANSFER_LIMIT_MS = 5_000;

export async function diagnose(engine: Engine): Promise<Finding[]> {
  const { links, converters } = engine;
  const release = engine.monitor.hold();
  try {
    await converters.lookup;
    await probeEverything(engine);
    const linkFindings = await Promise.all(links.all.map((link) => examineLink(engine, link)));
    if (linkFindings.length === 0) {
      const remedy = 'Connect to a network, or name an interface under "links" in the settings.';
      linkFindings.push({ subject: 'links', result: 'failed', text: 'No link was found.', remedy });
    }
    return [
      ...examineAgent(engine),
      ...examineEncryption(engine),
      ...linkFindings,
      ...converters.all.map(examineConverter),
    ];
  } finally {
    release();
  }
}

async function probeEverything({ converters, context }: Engine): Promise<void> {
  const { stack } = context;
  const reachabilities = converters.all.flatMap((converter) => converter.reachabilities);
  for (const reachability of reachabilities) {
    reachability.forgetHealth();
    reachability.check(true);
  }
  const deadline = stack.now() + PROBE_LIMIT_MS;
  const undecided = ({ probing, state }: Reachability): boolean => probing && (state === 'unknown' || state === 'late');
  while (reachabilities.some(undecided) && stack.now() < deadline) await delay(stack, POLL_MS);
  if (reachabilities.some(({ state }) => state === 'unreachable')) await delay(stack, AFTERMATH_MS);
}

function* examineAgent({ links, converters, router, capture }: Engine): Generator<Finding> {
  const { helper, problem } = links.transports;
  const { suspension } = router;
  if (suspension?.by === 'vpn') {
    yield {
      subject: 'VPN',
      result: 'warning',
      text: suspension.reason,
      remedy: 'Disconnect the VPN to bond your links.',
    };
  } else if (suspension) {
    yield { subject: 'agent', result: 'warning', text: 'Plait is paused.', remedy: 'Run "plait resume".' };
  }
  if (helper.state === 'none') {
    const text = problem ?? 'There is no privileged helper, so only the UDP transport can bond.';
    yield { subject: 'helper', result: 'warning', text, remedy: helper.wouldAdd };
  } else if (helper.state !== 'unsupported') {
    const how = helper.state === 'root' ? "the agent's own privilege" : 'the helper';
    yield { subject: 'helper', result: 'ok', text: `Native MPTCP is available, through ${how}.` };
  }
  if (capture.problem) yield { subject: 'capture', result: 'failed', ...capture.problem };
  if (capture.active) yield { subject: 'capture', result: 'ok', text: "Applications' TCP is captured." };
  if (!converters.configured) {
    yield {
      subject: 'converter',
      result: 'warning',
      text: 'No converter is configured, so only servers that speak MPTCP are bonded.',
      remedy: 'Join one with "plait join", or name one under "converters" in the settings.',
    };
  }
}

function* examineEncryption(engine: Engine): Generator<Finding> {
  if (!requiresEncryption(engine.context)) return;
  const { state, text, available } = encryptionStatus(engine);
  const remedy = available
    ? undefined
    : 'Join a converter with "plait join". It must be newer than version 0.1, and have its UDP transport on.';
  yield { subject: 'encryption', result: state === 'blocking' ? 'failed' : 'ok', text, remedy };
}

async function examineLink(engine: Engine, link: Uplink): Promise<Finding> {
  const subject = link.name;
  const { state, reason = '', remedy } = conditionOf(engine, link);
  if (state === 'off' || engine.router.suspension?.by === 'vpn') return { subject, result: 'skipped', text: reason };
  if (state !== 'up' && state !== 'standby') {
    const result = state === 'down' || state === 'capped' ? 'warning' : 'failed';
    return { subject, result, text: reason, remedy: link.portal ? `Open ${link.portal.url} in a browser.` : remedy };
  }
  const converter = engine.converters.active ?? engine.converters.all[0];
  const reachability = converter?.reachabilityOn(link.name);
  if (!converter || !reachability) {
    return {
      subject,
      result: 'skipped',
      text: 'It is connected. With no converter there is nothing to test it against.',
    };
  }
  if (!reachability.viable) return { subject, result: 'failed', ...whyUnreachable(engine, converter, reachability) };

  const { mode } = reachability.approach!;
  const carrier = encryptedBy(converter, link);
  const how = { tun: 'native MPTCP', udp: 'MPTCP inside UDP', tcp: 'plain TCP' }[mode.transport];
  const text = `It reaches ${converter.name} in ${Math.round(reachability.rttMs ?? 0)} ms, by ${carrier ? `encrypted MPTCP inside ${carrier.toUpperCase()}` : how}.`;
  const limits = { limitMs: TRANSFER_LIMIT_MS, maxBytes: TRANSFER_BYTES };
  // Another make of converter has no test service, which is no fault of the link.
  const transfer = await measure(engine, converter, [link], limits).catch((error: unknown) => messageOf(error));
  if (typeof transfer !== 'string' && transfer.bytes < TRANSFER_BYTES) {
    const advice = "Try a smaller MTU on the interface, or another network if this one's signal is poor.";
    return { subject, result: 'failed', text: `${text} But a short download did not finish.`, remedy: advice };
  }
  const { explanation } = reachability;
  if (!explanation) return { subject, result: 'ok', text };
  const result = mode === NATIVE || mode === UDP ? 'ok' : 'warning';
  const advice = mode.transport === 'tcp' ? "Use another network, or open the converter's port to UDP." : undefined;
  return { subject, result, text: `${text} ${explanation}`, remedy: advice };
}

function whyUnreachable(
  { links }: Engine,
  { name }: RemoteConverter,
  reachability: Reachability,
): Pick<Finding, 'text' | 'remedy'> {
  if (reachability.explanation) return { text: reachability.explanation, remedy: 'Use another network.' };
  if (reachability.state === 'denied') {
    const remedy = 'Ask its administrator for an invitation, or to allow this address.';
    return { text: `It reaches ${name}, which does not serve it.`, remedy };
  }
  if (!reachability.approach) {
    const remedy = 'Give the converter an address in both IPv4 and IPv6, and check "transport" in the settings.';
    return { text: `It has no path to ${name}.`, remedy };
  }
  const check = 'Check that the link is online, and that no firewall blocks the converter.';
  const remedy = links.transports.tun ? check : `${check} A converter other than Plait's needs "plait setup".`;
  return { text: `It gets no answer from ${name}.`, remedy };
}

function examineConverter({ name, state, problem, reachabilities, behindVpn }: RemoteConverter): Finding {
  const subject = name;
  if (reachabilities.length === 0 || behindVpn)
    return { subject, result: 'skipped', text: problem ?? 'There is no link to test it over.' };
  if (state !== 'down') return { subject, result: 'ok', text: 'It answers, and serves this laptop.' };
  const remedy = reachabilities.some((reachability) => reachability.state === 'denied')
    ? 'Enrol with "plait join", or have its administrator add this laptop to "clients".'
    : 'Check its address in the settings, that "plait converter" runs there, and that its port is open.';
  return { subject, result: 'failed', text: problem!, remedy };
}
