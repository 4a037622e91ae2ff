// Starts a whole agent, real or trial. Both `plait agent` and the desktop app's worker thread call it.
import { join } from 'node:path';
import { startAgent } from '../agent/agent.ts';
import type { AgentNetwork } from '../agent/api.ts';
import { LiveSettings } from '../config/live-settings.ts';
import { ManagedFile } from '../config/managed-file.ts';
import { findSlips } from '../config/slips.ts';
import { agentApi, type AgentApi, type AgentCall } from '../control/api.ts';
import { createCall, createDispatch, type Dispatch } from '../control/rpc.ts';
import { serveControl } from '../control/server.ts';
import { openLog, type Log, type LogLevel } from '../host/log.ts';
import { resolvePaths, type Paths } from '../host/paths.ts';
import { messageOf } from '../host/text.ts';
import type { Stack } from '../stack/api.ts';
import { startStack } from '../transport/driver.ts';
import { TRIAL_ENROLMENT_REFUSAL, TRIAL_SETTINGS } from '../trial/settings.ts';
import type { Trial } from '../trial/trial.ts';
import { agentHandlers } from './handlers.ts';
import { VERSION } from './version.ts';

export interface LaunchOptions {
  readonly trial?: boolean;
  readonly configFile?: string;
  readonly paths?: Paths;
  /** Also logs to standard error, from this level up. */
  readonly console?: LogLevel;
  /** Ends the process, for `plait down`. The desktop app gives none: it is quit from its tray. */
  readonly onStop?: () => void;
}

export interface RunningAgent {
  /** For requests from outside, whatever carries them. */
  readonly dispatch: Dispatch;
  readonly call: AgentCall;
  readonly logFile: string;
  close(): Promise<void>;
}

type Undo = () => void | Promise<void>;

/** If it rejects, it has undone whatever it had started. */
export async function launchAgent(options: LaunchOptions = {}): Promise<RunningAgent> {
  const paths = options.paths ?? resolvePaths();
  const log = openLog({ directory: paths.logs, name: 'agent', console: options.console });
  const undo: Undo[] = [];
  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => (closing ??= unwind(undo, log).then(() => log.close()));
  try {
    // The socket comes first, as it keeps a second agent from starting. Its early callers wait.
    let ready!: (dispatch: Dispatch) => void;
    const dispatcher = new Promise<Dispatch>((resolve) => (ready = resolve));
    const dispatch: Dispatch = async (name, params) => (await dispatcher)(name, params);
    const control = await serveControl(paths, 'agent', dispatch);
    undo.push(() => control.close());

    const inTrial = options.trial;
    // What is chosen or used up in the trial has no bearing on the real links.
    const stateDirectory = inTrial ? join(paths.state, 'trial') : paths.state;
    const settings = new LiveSettings({
      paths,
      file: options.configFile,
      choicesFile: join(stateDirectory, 'choices.json'),
      trial: inTrial ? TRIAL_SETTINGS : undefined,
      warn: log.warn,
    });
    undo.push(() => void settings.flush());
    const managed = await openManagedFile(settings, paths, log);
    undo.push(() => managed.close());
    log.setLevel(settings.current.logLevel);
    settings.onChange(({ logLevel }) => log.setLevel(logLevel));
    log.info(`Plait ${VERSION} is starting${inTrial ? ' its trial, on emulated links' : ''}.`, { file: settings.file });
    for (const { text, remedy } of findSlips(settings.current)) log.warn(`${text} ${remedy}`);

    const stack = startStack();
    const trial = inTrial ? await openTrial(stack) : undefined;
    undo.push(() => trial?.close());
    const network = trial?.network ?? (await openRealNetwork(stack, stateDirectory, log));
    const agent = await startAgent({
      stack,
      network,
      settings,
      log,
      stateDirectory,
      enrolmentRefusal: inTrial ? TRIAL_ENROLMENT_REFUSAL : undefined,
    });
    undo.push(() => agent.close());

    let dashboard: Promise<{ url: string }> | undefined;
    const openDashboard = async (): Promise<{ url: string }> => {
      const server = await (await import('../control/dashboard.ts')).startDashboard(dispatch);
      undo.push(() => server.close());
      return { url: server.url };
    };
    const handlers = agentHandlers({
      agent,
      settings,
      managed,
      trial,
      log,
      onStop: options.onStop,
      dashboard: () =>
        (dashboard ??= openDashboard().catch((error: unknown) => {
          dashboard = undefined;
          throw error;
        })),
    });
    ready(createDispatch(agentApi, handlers));
    return { dispatch, call: createCall<AgentApi>(dispatch), logFile: log.file, close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function openManagedFile(settings: LiveSettings, paths: Paths, log: Log): Promise<ManagedFile> {
  const windows = process.platform === 'win32' ? await import('../host/windows/access.ts') : undefined;
  return new ManagedFile(settings, {
    file: paths.managedFile,
    copy: join(paths.state, 'managed-last-good.json'),
    isAdministrators: windows?.isOwnedByAdministrators,
    warn: log.warn,
  });
}

async function openTrial(stack: Stack): Promise<Trial> {
  return (await import('../trial/trial.ts')).startTrial(stack);
}

async function openRealNetwork(stack: Stack, stateDirectory: string, log: Log): Promise<AgentNetwork> {
  return (await import('../agent/system-network.ts')).openSystemNetwork({ stack, stateDirectory, log });
}

/** Last first. One part's failure does not keep the others from stopping. */
async function unwind(undo: Undo[], log: Log): Promise<void> {
  for (const step of undo.toReversed()) {
    try {
      await step();
    } catch (error) {
      log.error(`A part of the agent did not stop cleanly: ${messageOf(error)}`);
    }
  }
}
