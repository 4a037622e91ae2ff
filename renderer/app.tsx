// The window's frame: navigation, the current view, and what stands in for it while the agent is away.
import { ArrowDownUp, Gauge, History, LayoutDashboard, Settings2, Stethoscope, Unplug, X } from 'lucide';
import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { headline } from '../src/control/dashboard-words.ts';
import { messageOf } from '../src/host/text.ts';
import { AgentContext, useStatus } from './agent.ts';
import type { Bridge } from './bridge.ts';
import { Button } from './parts/controls.tsx';
import { Icon } from './parts/icon.tsx';
import { Badge, Empty, Notice } from './parts/layout.tsx';
import { JoinDialog } from './settings/enrolment.tsx';
import { Activity } from './views/activity.tsx';
import { Connections } from './views/connections.tsx';
import { Diagnostics } from './views/diagnostics.tsx';
import { FirstRun } from './views/first-run.tsx';
import { Overview } from './views/overview.tsx';
import { SettingsView } from './views/settings.tsx';
import { SpeedTest } from './views/speed-test.tsx';

const VIEWS = [
  { id: 'overview', title: 'Overview', icon: LayoutDashboard, View: Overview },
  { id: 'connections', title: 'Connections', icon: ArrowDownUp, View: Connections },
  { id: 'activity', title: 'Activity', icon: History, View: Activity },
  { id: 'speed', title: 'Speed test', icon: Gauge, View: SpeedTest },
  { id: 'settings', title: 'Settings', icon: Settings2, View: SettingsView },
  { id: 'diagnostics', title: 'Diagnostics', icon: Stethoscope, View: Diagnostics },
] as const;

function useView(): (typeof VIEWS)[number] {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const follow = (): void => setHash(location.hash);
    addEventListener('hashchange', follow);
    // It may have changed since the first drawing.
    follow();
    return () => removeEventListener('hashchange', follow);
  }, []);
  return VIEWS.find(({ id }) => hash.split('/')[0] === `#${id}`) ?? VIEWS[0];
}

export function App({ bridge }: { bridge: Bridge }): VNode {
  const view = useView();
  const { status, samples, failure, refresh } = useStatus(bridge, view.id === 'connections');
  const [problem, setProblem] = useState<string>();
  const [invitation, setInvitation] = useState<string>();
  const [settingUp, setSettingUp] = useState(false);
  const main = useRef<HTMLElement>(null);
  useEffect(() => bridge.onInvitation(setInvitation), [bridge]);
  useEffect(() => {
    document.title = `${view.title} · Plait`;
    main.current?.focus();
  }, [view]);

  const attempt = (action: Promise<unknown>): void => {
    setProblem(undefined);
    action.then(refresh, (error: unknown) => setProblem(messageOf(error)));
  };

  return (
    <div class="app">
      <nav class="side" aria-label="Views">
        <div class="brand">
          <img src="icon.svg" alt="" width="30" height="30" />
          Plait
        </div>
        {VIEWS.map(({ id, title, icon }) => (
          <a key={id} href={`#${id}`} aria-current={id === view.id ? 'page' : undefined}>
            <Icon shape={icon} />
            {title}
          </a>
        ))}
        <div class="foot">
          {status?.trial && <Badge tone="info">Trial: emulated links</Badge>}
          <p>{status && headline(status)}</p>
          <p>{status && `Version ${status.version}`}</p>
        </div>
      </nav>
      <main key={view.id} ref={main} tabIndex={0} aria-label={view.title}>
        {status && (
          <AgentContext.Provider
            value={{
              bridge,
              status,
              samples,
              attempt,
              refresh,
              join: () => setInvitation(''),
              setUp: () => setSettingUp(true),
            }}
          >
            <p class="spoken" role="status">
              {headline(status)}
            </p>
            <view.View />
            {invitation !== undefined && (
              <JoinDialog key={invitation} initial={invitation} onClose={() => setInvitation(undefined)} />
            )}
            {settingUp && invitation === undefined && <FirstRun onClose={() => setSettingUp(false)} />}
          </AgentContext.Provider>
        )}
        {failure !== undefined && (
          <>
            <h1 class="spoken">{view.title}</h1>
            <Empty
              icon={Unplug}
              title="Cannot reach Plait’s agent"
              about={failure}
              action={<Button onClick={refresh}>Try again</Button>}
            />
          </>
        )}
        {problem !== undefined && (
          <div class="toast">
            <Notice
              tone="error"
              action={<Button look="quiet" icon={X} label="Dismiss" onClick={() => setProblem(undefined)} />}
            >
              {problem}
            </Notice>
          </div>
        )}
      </main>
    </div>
  );
}
