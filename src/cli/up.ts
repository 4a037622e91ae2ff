// `plait up`: from an invitation to a running agent whose links have been tested.
import { spawnSync } from 'node:child_process';
import { VERSION } from '../app/version.ts';
import type { Mode, SettingsPatch } from '../config/settings.ts';
import { agentClient, isRunning } from '../control/client.ts';
import { applicationsOutcome, linksOutcome, openQuestions, worksOver } from '../control/first-run.ts';
import { ControlError } from '../control/rpc.ts';
import type { Finding, Status } from '../control/status.ts';
import { resolvePaths } from '../host/paths.ts';
import { enrolmentStore } from '../management/enrolment.ts';
import { parseInvitation } from '../management/invitation.ts';
import { showAndJoin, withEnrolment } from './enrolment.ts';
import { findingsText } from './findings-text.ts';
import { paint } from './format.ts';
import { PLAIT_COMMAND, startAgent, stopAgent } from './lifecycle.ts';
import { ask, canAsk, choose } from './questions.ts';

export interface UpOptions {
  readonly mode?: Mode;
  readonly capture?: boolean;
  readonly yes?: boolean;
}

const call = agentClient();
const currentStatus = (): Promise<Status> => call('status', { connections: false });

export async function up(given: string | undefined, options: UpOptions): Promise<void> {
  const mayAsk = canAsk(options);
  if (process.getuid?.() === 0 && Number(process.env.SUDO_UID) > 0 && !process.env.PLAIT_HOME && !options.yes) {
    const text = 'With sudo, Plait would be set up for root and not for you. Run this without sudo, or add --yes.';
    throw new ControlError('invalid', text);
  }
  const link = given === '-' ? ((await ask('Paste the invitation: ')) ?? '') : given;
  const joins = link !== undefined && !hasJoinedWith(link);

  const running = (await isRunning('agent')) ? await currentStatus() : undefined;
  const inApp = running?.runBy === 'app';
  if (running?.trial && inApp) throw new Error('The trial is running. Leave it in the window, and run this again.');
  if (running?.trial) console.log('Stopping the trial.');
  if (running && !inApp && (running.trial || running.version !== VERSION)) await stopAgent();
  if (joins) {
    await withEnrolment((enrolment) => showAndJoin(enrolment, link, mayAsk));
    console.log('\nJoined.');
  }
  const atLogin = !inApp && (await startAgent());

  const { mode, capture } = options;
  const flags = { ...(mode && { mode }), ...(capture !== undefined && { capture }) };
  const answers = mayAsk ? await askFirstQuestions(flags) : {};
  const patch = { ...answers, ...flags };
  if (patch.capture && mayAsk) await installHelper();
  if (Object.keys(patch).length > 0) await call('updateSettings', { patch });

  console.log('\nTesting each link...');
  const findings = await call('doctor');
  const [status, { settings }] = await Promise.all([currentStatus(), call('getSettings')]);
  console.log(`${findingsText(findings)}\n`);
  for (const line of summary(status, findings, settings.systemProxy, atLogin)) console.log(paint(line));
  if (worksOver(status, findings).length === 0 && findings.some(({ result }) => result === 'failed')) {
    process.exitCode = 1;
  }
}

async function askFirstQuestions(flags: SettingsPatch): Promise<SettingsPatch> {
  const [{ origins }, { helper }] = await Promise.all([call('getSettings'), currentStatus()]);
  const patch: SettingsPatch = {};
  for (const { text, answers } of openQuestions(origins, helper.state !== 'unsupported', flags)) {
    Object.assign(patch, (await choose(text, answers)).patch);
  }
  return patch;
}

function* summary(
  status: Status,
  findings: readonly Finding[],
  systemProxy: boolean,
  atLogin: boolean,
): Generator<string> {
  yield linksOutcome(status, findings);
  if (status.mode === 'failover' && worksOver(status, findings).length > 1) {
    yield 'To use them together, which spends cellular data, run "plait mode bond".';
  }
  yield applicationsOutcome(status, systemProxy);
  const runs = atLogin ? 'It runs in the background, and starts when you log in.' : 'It runs in the background.';
  yield status.runBy === 'app'
    ? 'The desktop app runs it.'
    : `${runs} Watch it with "plait status" or "plait ui", and stop it with "plait down".`;
}

/** An invitation works once, but the line that holds it may be run again. */
function hasJoinedWith(link: string): boolean {
  const { id, pin } = parseInvitation(link);
  const enrolment = enrolmentStore(resolvePaths().state).readOrSetAside(console.error);
  return enrolment?.id === id && enrolment.pin === pin && !enrolment.ended;
}

/** If it fails, the tests that follow say what capture lacks. */
async function installHelper(): Promise<void> {
  if ((await currentStatus()).helper.state !== 'none') return;
  console.log('\nThat needs a small helper that runs as root. Running "sudo plait setup".');
  const { status } = spawnSync('sudo', [...PLAIT_COMMAND, 'setup'], { stdio: 'inherit' });
  if (status === 0) await call('refreshHelper');
}
