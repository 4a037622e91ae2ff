// Joins the parts of the running app: the agent, the tray, the window and notifications.
import { join } from 'node:path';
import { app, clipboard, Notification, powerMonitor, shell } from 'electron';
import type { LaunchOptions } from '../src/app/launch.ts';
import { agentApi, type AgentHandlers } from '../src/control/api.ts';
import { desktopApi, type DesktopApi } from '../src/control/dashboard-desktop.ts';
import { createDispatch, type Handlers } from '../src/control/rpc.ts';
import type { Status } from '../src/control/status.ts';
import { messageOf } from '../src/host/text.ts';
import { AgentHost } from './agent-host.ts';
import { Alerts, type Alert } from './alerts.ts';
import { AppNap } from './app-nap.ts';
import { setUpHelper } from './helper-setup.ts';
import { setStartAtLogin, startsAtLogin } from './login.ts';
import type { TrayAction } from './tray-menu.ts';
import { TrayView } from './tray.ts';
import { Dashboard } from './window.ts';

/** How often the tray asks for the status, with connections open and with none. */
const POLL_MS = { busy: 2000, idle: 5000 };

const WARNINGS = {
  sandbox: "The window runs without Chromium's sandbox",
  notifications: 'The system refuses notifications: see Activity',
};

export class Desktop {
  readonly agent: AgentHost;
  readonly dashboard: Dashboard;
  private readonly tray = new TrayView((action) => this.act(action));
  private readonly alerts = new Alerts();
  private readonly appNap = new AppNap();
  /** What is wrong with the app itself, for the tray's menu. */
  private readonly warnings = new Set<string>();
  private seen = { run: 0, event: 0 };
  private poll?: NodeJS.Timeout;
  private invitation?: string;
  /** Held, since a collected notification no longer reports its click. */
  private notification?: Notification;

  /** `root` holds dist/ as ordinary files. */
  constructor(
    private readonly root: string,
    options: LaunchOptions,
  ) {
    this.agent = new AgentHost(join(root, 'dist', 'desktop', 'worker.js'), options, () => this.refresh());
    this.dashboard = new Dashboard(root, {
      agent: createDispatch(agentApi, this.forwarders()),
      desktop: createDispatch(desktopApi, this.handlers()),
    });
    // An agent that is away has nothing to put to sleep.
    powerMonitor.on('suspend', () => void this.agent.call('power', { event: 'suspend' }).catch(() => {}));
    powerMonitor.on('resume', () => void this.agent.call('power', { event: 'resume' }).catch(() => {}));
    // An AppImage's launcher adds this where the system denies user namespaces.
    if (app.commandLine.hasSwitch('no-sandbox')) this.warnings.add(WARNINGS.sandbox);
    this.agent.start();
  }

  /** Only shows it: joining takes the user's word in the window. */
  invite(link: string): void {
    this.invitation = link;
    this.dashboard.announceInvitation();
  }

  private forwarders(): AgentHandlers {
    const names = Object.keys(agentApi) as (keyof AgentHandlers)[];
    const forward =
      (name: keyof AgentHandlers) =>
      (params: object): Promise<unknown> =>
        this.agent.call(name, params);
    return Object.fromEntries(names.map((name) => [name, forward(name)])) as AgentHandlers;
  }

  private handlers(): Handlers<DesktopApi> {
    return {
      startsAtLogin,
      setStartAtLogin: ({ enabled }) => setStartAtLogin(enabled),
      setUpHelper: () => setUpHelper(this.root).then(() => this.agent.call('refreshHelper')),
      setTrial: ({ trial }) => this.agent.setTrial(trial),
      copy: ({ text }) => clipboard.writeText(text),
      openPortal: async ({ link }) => {
        const { links } = await this.agent.call('status', { connections: false });
        const url = links.find(({ name }) => name === link)?.portalUrl ?? '';
        // The network chose this address, and any other scheme could start a program.
        if (!/^https?:\/\//i.test(url)) throw new Error('This link has no login page.');
        await shell.openExternal(url);
      },
      takeInvitation: () => {
        const { invitation } = this;
        this.invitation = undefined;
        return invitation;
      },
      quit: () => app.quit(),
    };
  }

  private act(action: TrayAction): void {
    this.perform(action)
      .catch((error: unknown) => this.notify({ title: 'Plait could not do that', body: messageOf(error) }))
      .finally(() => this.refresh());
  }

  private async perform(action: TrayAction): Promise<void> {
    switch (action.do) {
      case 'setLink':
        return this.agent.call('setLink', { name: action.name, use: action.use });
      case 'setMode':
        return this.agent.call('setMode', { mode: action.mode });
      case 'requireEncryption':
        await this.agent.call('updateSettings', { patch: { encryption: action.required ? 'required' : 'auto' } });
        return;
      case 'pause':
        return this.agent.call('pause', { paused: action.paused });
      case 'copy':
        return clipboard.writeText(action.text);
      case 'open':
        return this.dashboard.open();
      case 'quit':
        return app.quit();
    }
  }

  private refresh(): void {
    const show = (status: Status | undefined): void => {
      this.tray.show(status, [...this.warnings]);
      this.appNap.follow(status);
      clearTimeout(this.poll);
      this.poll = setTimeout(() => this.refresh(), status?.connectionCount ? POLL_MS.busy : POLL_MS.idle).unref();
      if (status) this.tellNews(status).catch(() => {});
    };
    this.agent.call('status', { connections: false }).then(show, () => show(undefined));
  }

  private async tellNews({ startedAt }: Status): Promise<void> {
    const after = this.seen.run === startedAt ? this.seen.event : 0;
    const events = await this.agent.call('events', { after });
    this.seen = { run: startedAt, event: events.at(-1)?.id ?? after };
    const alert = this.alerts.choose(events);
    if (alert && !this.dashboard.focused) this.notify(alert);
  }

  private notify(alert: Alert): void {
    if (!Notification.isSupported()) return;
    // Linux's notification servers read the body as markup.
    const body = process.platform === 'linux' ? alert.body.replaceAll('<', '‹') : alert.body;
    this.notification?.close();
    this.notification = new Notification({ title: alert.title, body, silent: true });
    this.notification.on('click', () => this.dashboard.open());
    // macOS refuses those of an unsigned app.
    this.notification.on('failed', () => this.warnings.add(WARNINGS.notifications));
    this.notification.on('show', () => this.warnings.delete(WARNINGS.notifications));
    this.notification.show();
  }
}
