// Tests each link end to end, now. The cause of a fault comes first, and is named once: what follows from it is skipped.
import type { EnrolmentStatus, Finding } from '../../control/status.ts';
import type { Reachability } from '../converters/reachability.ts';
import type { RemoteConverter } from '../converters/remote-converter.ts';
import type { Engine } from '../engine.ts';
import { requiresEncryption } from '../privacy.ts';
import { delay } from '../race.ts';
import { examineUdp } from './call-test.ts';
import { encryptionStatus } from './encryption-status.ts';
import { ASK_FOR_INVITATION, type LinkResult, type Symptom, testLink, withoutUdp } from './link-test.ts';
import { acceptsTcp } from './port-tests.ts';
import { settingsNotices } from './settings-notices.ts';

const PROBE_LIMIT_MS = 8_000;
const POLL_MS = 50;
/** For what follows a failed probe: the comparison of links, the look for a portal, and news of a revocation. */
const AFTERMATH_MS = 600;
const SEVERITY: readonly Finding['result'][] = ['failed', 'warning', 'ok', 'skipped'];
const NO_LINK: Finding = {
  subject: 'links',
  result: 'failed',
  text: 'No link was found.',
  remedy: 'Connect to a network, or name an interface under "links" in the settings.',
};

export async function diagnose(engine: Engine, enrolment?: () => EnrolmentStatus | undefined): Promise<Finding[]> {
  const { links, converters } = engine;
  const release = engine.monitor.hold();
  try {
    converters.refresh();
    await converters.lookup;
    await probeEverything(engine);
    const tested = converters.active ?? converters.all[0];
    const results = await Promise.all(links.all.map((link) => testLink(engine, tested, link)));
    const shared = sharedSymptom(results, tested);
    const converterFindings = await Promise.all(
      converters.all.map((converter) =>
        examineConverter(engine, converter, converter === tested ? { results, shared } : undefined, enrolment?.()),
      ),
    );
    const faulty = results.filter((one) => one.tested && one.finding.result !== 'ok').map(({ link }) => link.name);
    const membership = examineEnrolment(enrolment?.());
    const findings = [
      ...(membership ? [membership] : examineEncryption(engine)),
      ...converterFindings,
      ...(results.length === 0 ? [NO_LINK] : results.map((result) => withoutSymptom(result, shared))),
      ...(tested?.state === 'up' ? await examineUdp(engine, faulty) : []),
      ...examineAgent(engine, membership !== undefined),
    ];
    return findings.sort((a, b) => SEVERITY.indexOf(a.result) - SEVERITY.indexOf(b.result));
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
  if (reachabilities.some(({ state }) => state === 'unreachable' || state === 'denied'))
    await delay(stack, AFTERMATH_MS);
}

function examineEnrolment(enrolment: EnrolmentStatus | undefined): Finding | undefined {
  if (!enrolment || enrolment.state === 'connected' || enrolment.state === 'connecting') return undefined;
  const { state, converter } = enrolment;
  const texts = {
    revoked: `The administrator of ${converter} has revoked this laptop.`,
    expired: `This laptop's enrolment with ${converter} has expired.`,
    locked: "This laptop's key cannot be read from the keychain.",
  };
  const remedy = state === 'locked' ? 'Unlock the keychain.' : 'Ask for a new invitation, and run "plait up" with it.';
  return { subject: 'enrolment', result: 'failed', text: texts[state], remedy };
}

/** `lapsed` says that the enrolment has been found at fault, which explains why there is no converter. */
function* examineAgent({ context, links, converters, router, capture }: Engine, lapsed: boolean): Generator<Finding> {
  for (const { text, remedy } of settingsNotices(context, links)) {
    yield { subject: 'settings', result: 'warning', text, remedy };
  }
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
  if (helper.state === 'none' && problem) {
    yield { subject: 'helper', result: 'warning', text: problem, remedy: helper.wouldAdd };
  } else if (helper.state === 'none') {
    yield { subject: 'helper', result: 'skipped', text: 'It is optional, and not installed. Links bond inside UDP.' };
  } else if (helper.state !== 'unsupported') {
    const how = helper.state === 'root' ? "the agent's own privilege" : 'the helper';
    yield { subject: 'helper', result: 'ok', text: `Native MPTCP is available, through ${how}.` };
  }
  if (capture.problem) yield { subject: 'capture', result: 'failed', ...capture.problem };
  if (capture.active) yield { subject: 'capture', result: 'ok', text: "Applications' TCP and UDP are captured." };
  if (!converters.configured && !lapsed && !requiresEncryption(context)) {
    yield {
      subject: 'converter',
      result: 'warning',
      text: 'No converter is configured, so only servers that speak MPTCP are bonded.',
      remedy: 'Join one with "plait up LINK", or name one under "converters" in the settings.',
    };
  }
}

function* examineEncryption(engine: Engine): Generator<Finding> {
  if (!requiresEncryption(engine.context)) return;
  const { state, text, available } = encryptionStatus(engine);
  const remedy = available
    ? undefined
    : 'Join a converter with "plait up LINK". It must be newer than version 0.1, and have its UDP transport on.';
  // Where it could be had, the cause is the converter's or a link's, and is named there.
  const whenBlocking = available ? 'skipped' : 'failed';
  yield { subject: 'encryption', result: state === 'blocking' ? whenBlocking : 'ok', text, remedy };
}

/** The symptom that is put down to the converter: that of every link, or of any if no link gets through. */
function sharedSymptom(results: readonly LinkResult[], converter: RemoteConverter | undefined): Symptom | undefined {
  const symptoms = results.filter(({ tested }) => tested).map(({ symptom }) => symptom);
  const holds = (symptom: Symptom): boolean =>
    symptoms.includes(symptom) && (converter?.state === 'down' || symptoms.every((other) => other === symptom));
  return (['denied', 'udpClosed', 'silent'] as const).find(holds);
}

function withoutSymptom({ finding, symptom, otherwise }: LinkResult, shared: Symptom | undefined): Finding {
  if (symptom === undefined || symptom !== shared) return finding;
  const text = 'It is connected. It can be tested once the converter serves this laptop.';
  return otherwise ?? { subject: finding.subject, result: 'skipped', text };
}

/** `test` is given for the converter that the links were tested against. */
async function examineConverter(
  engine: Engine,
  converter: RemoteConverter,
  test: { readonly results: readonly LinkResult[]; readonly shared: Symptom | undefined } | undefined,
  enrolment: EnrolmentStatus | undefined,
): Promise<Finding> {
  const { name: subject, state, problem, reachabilities, endpoints } = converter;
  const port = endpoints[0]?.port;
  const failed = (text: string, remedy: string): Finding => ({ subject, result: 'failed', text, remedy });
  const firewalls = "in the server's firewall and in its provider's";
  if (test?.shared === 'udpClosed') {
    const [text, remedy] = [
      `Its TCP port is open, but UDP port ${port} is closed.`,
      `Open UDP port ${port} ${firewalls}.`,
    ];
    return state === 'down' ? failed(text, remedy + withoutUdp(engine)) : { subject, result: 'warning', text, remedy };
  }
  if (reachabilities.length === 0 || converter.behindVpn) {
    return { subject, result: 'skipped', text: problem ?? 'There is no link to test it over.' };
  }
  if (state !== 'down') return { subject, result: 'ok', text: 'It answers, and serves this laptop.' };
  if (test && !test.shared) return { subject, result: 'skipped', text: 'No link gets through to test it.' };
  if (endpoints.length === 0) {
    return failed('Its name does not resolve.', 'Check the spelling, and that the name has a record in the DNS.');
  }
  if (reachabilities.some((one) => one.state === 'denied')) return failed(problem!, ASK_FOR_INVITATION);

  const managementPort = converter.credentials && enrolment?.managementPort;
  const links = test?.results.filter(({ symptom }) => symptom === 'silent').map(({ link }) => link) ?? [];
  const answers = managementPort ? links.map((link) => acceptsTcp(engine, converter, link, managementPort)) : [];
  if ((await Promise.all(answers)).includes(true)) {
    const text = `Only its management port, ${managementPort}, is open. Port ${port}, which carries the traffic, is closed.`;
    return failed(text, `Open port ${port} for both TCP and UDP, ${firewalls}.`);
  }
  const check = `Check its address, that the converter runs there, and that port ${port} is open for TCP and UDP.`;
  return failed(problem!, check);
}
