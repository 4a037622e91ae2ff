// The control API's handlers: the agent's own, and those that only touch the settings or the trial.
import { release } from 'node:os';
import type { Agent } from '../agent/api.ts';
import { formatPath } from '../config/error.ts';
import { leafPaths } from '../config/layers.ts';
import { withoutSecrets, type LiveSettings } from '../config/live-settings.ts';
import type { ManagedFile } from '../config/managed-file.ts';
import type { SettingsPatch } from '../config/settings.ts';
import type { AgentHandlers, SettingsView } from '../control/api.ts';
import { ControlError } from '../control/rpc.ts';
import type { CallResult, Notice, Status } from '../control/status.ts';
import type { Log } from '../host/log.ts';
import type { Trial } from '../trial/trial.ts';
import { commandLine } from './command.ts';
import { VERSION } from './version.ts';

export interface HandlerParts {
  readonly agent: Agent;
  readonly settings: LiveSettings;
  readonly managed: ManagedFile;
  readonly trial: Trial | undefined;
  readonly log: Log;
  readonly onStop: (() => void) | undefined;
  readonly dashboard: AgentHandlers['dashboard'];
}

/** Stopping closes the control socket, which must first carry the answer. */
const STOP_DELAY_MS = 50;

export function agentHandlers(parts: HandlerParts): AgentHandlers {
  const { agent, settings, managed, trial, log, onStop, dashboard } = parts;
  const about = { version: VERSION, runBy: onStop ? 'command' : 'app', command: commandLine() } as const;
  const status = async (params: { connections: boolean }): Promise<Status> => {
    const own = agent.handlers.status(params);
    const unsaved = settings.flush();
    const notices = [
      ...own.notices,
      ...(managed.problem ? [managedNotice(managed.problem)] : []),
      ...(unsaved ? [unsavedNotice(unsaved)] : []),
    ];
    const status: Status = { ...about, trial: false, ...own, notices };
    return trial?.annotate(status) ?? status;
  };
  const view = (): SettingsView => ({
    settings: withoutSecrets(settings.current),
    origins: settings.origins(),
    file: settings.file,
  });
  const update = (patch: SettingsPatch): void => {
    settings.update(patch, agent.handlers.status({ connections: false }).locked);
    log.info(`The user changed ${leafPaths(patch).map(formatPath).join(', ')}.`);
  };
  return {
    ...agent.handlers,
    status,
    dashboard,
    getSettings: view,
    setMode: ({ mode }) => update({ mode }),
    async setLink({ name, use }) {
      const names = (await status({ connections: false })).links.map((link) => link.name);
      if (!names.includes(name)) {
        const known = names.length > 0 ? `The links are ${names.join(', ')}.` : 'No link was found.';
        const remedy = 'To use another interface, name it under "links" in the configuration.';
        throw new ControlError('invalid', `There is no link named "${name}". ${known} ${remedy}`);
      }
      update({ links: { [name]: { use } } });
    },
    updateSettings({ patch }) {
      update(patch);
      return view();
    },
    reload() {
      settings.reload();
      log.info('The configuration was read again.');
      return view();
    },
    stop() {
      if (!onStop) throw new ControlError('failed', 'The desktop app runs Plait. Choose Quit in its tray menu.');
      log.info('The user has stopped Plait.');
      setTimeout(onStop, STOP_DELAY_MS);
    },
    emulate({ link, ...change }) {
      if (!trial) throw new ControlError('invalid', "Only the trial's links are emulated.");
      trial.emulate(link, change);
    },
    async testCall({ seconds, cut }) {
      const call = async (): Promise<CallResult> => agent.handlers.testCall({ seconds });
      if (cut === undefined) return call();
      if (!trial) throw new ControlError('invalid', "Only the trial's links can be cut.");
      return trial.cutDuring(cut, (seconds * 1000) / 3, call);
    },
    async diagnostics() {
      const current = await status({ connections: false });
      const { settings, origins } = view();
      return {
        version: VERSION,
        system: `${process.platform} ${release()} ${process.arch}, Node ${process.versions.node}`,
        status: {
          ...current,
          command: undefined,
          links: current.links.map((link) => ({ ...link, portalUrl: siteOf(link.portalUrl) })),
        },
        settings: {
          settings: {
            ...settings,
            portalProbe: siteOf(settings.portalProbe),
            speedTestUrl: siteOf(settings.speedTestUrl),
          },
          origins,
        },
        events: await agent.handlers.events({ after: 0 }),
      };
    },
  };
}

function unsavedNotice(problem: string): Notice {
  const text = `Your choices hold only until Plait stops: ${problem}`;
  return { id: 'unsaved', level: 'warning', text, remedy: 'Make room on that disk, or make it writable.' };
}

function managedNotice(problem: string): Notice {
  const text = `The managed file is refused, and the last good one stays. ${problem}.`;
  return { id: 'managed-file', level: 'warning', text, remedy: 'Tell your administrator.' };
}

/** The rest of an address may hold a password or a token. */
function siteOf(url: string | undefined): string | undefined {
  return URL.parse(url ?? '')?.origin;
}
