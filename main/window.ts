// The dashboard's window: sandboxed, with no network, and unable to leave its page.
import { join } from 'node:path';
import { BrowserWindow, ipcMain, nativeTheme, protocol, session } from 'electron';
import { readPageFile } from '../src/control/dashboard-files.ts';
import type { Dispatch } from '../src/control/rpc.ts';
import { hasTray } from './tray.ts';

const SCHEME = 'plait-app';
const PAGE = `${SCHEME}://page/`;

/** Electron takes this only before it is ready. */
export function registerPageScheme(): void {
  protocol.registerSchemesAsPrivileged([{ scheme: SCHEME, privileges: { standard: true, secure: true } }]);
}

export class Dashboard {
  private window?: BrowserWindow;

  /** `root` holds dist/ and packaging/. */
  constructor(
    private readonly root: string,
    channels: Record<'agent' | 'desktop', Dispatch>,
  ) {
    protocol.handle(SCHEME, async ({ url }) => {
      const file = await readPageFile(join(root, 'dist', 'page'), new URL(url).pathname, 'none');
      return file ? new Response(file.body, { headers: file.headers }) : new Response(null, { status: 404 });
    });
    session.defaultSession.setPermissionRequestHandler((_contents, _permission, grant) => grant(false));
    session.defaultSession.setPermissionCheckHandler(() => false);
    // It would download dictionaries.
    session.defaultSession.setSpellCheckerEnabled(false);
    for (const [channel, dispatch] of Object.entries(channels)) {
      ipcMain.handle(channel, ({ senderFrame }, name: unknown, params: unknown) => {
        if (!senderFrame?.url.startsWith(PAGE)) throw new Error('Only the dashboard may ask this.');
        return dispatch(name, params);
      });
    }
  }

  get focused(): boolean {
    return this.window?.isFocused() ?? false;
  }

  open(): void {
    if (!this.window) return this.create(false);
    if (this.window.isMinimized()) this.window.restore();
    this.window.show();
  }

  /** For a start at login. With no tray, only the task bar can lead back to the app. */
  async stayReachable(): Promise<void> {
    if (!(await hasTray()) && !this.window) this.create(true);
  }

  /** A page that is still loading asks for the invitation by itself. */
  announceInvitation(): void {
    this.open();
    this.window?.webContents.send('invitation');
  }

  /** It is shown at once, since on Wayland a hidden window may never become ready (electron/electron#48859). */
  private create(minimized: boolean): void {
    const window = new BrowserWindow({
      title: 'Plait',
      width: 1080,
      height: 760,
      minWidth: 380,
      minHeight: 520,
      autoHideMenuBar: true,
      backgroundColor: nativeTheme.shouldUseDarkColors ? '#0f1118' : '#f5f6f9',
      icon: join(this.root, 'packaging', 'desktop', 'icon.png'),
      webPreferences: {
        preload: join(this.root, 'dist', 'desktop', 'preload.cjs'),
        sandbox: true,
        contextIsolation: true,
        nodeIntegration: false,
        spellcheck: false,
      },
    });
    this.window = window;
    window.webContents.on('will-navigate', (event) => event.preventDefault());
    window.webContents.setWindowOpenHandler(() => ({ action: 'deny' }));
    window.webContents.on('render-process-gone', () => window.destroy());
    if (minimized) window.minimize();
    window.on('close', (event) => {
      event.preventDefault();
      void this.putAway(window);
    });
    window.on('closed', () => (this.window = undefined));
    window.loadURL(PAGE).catch(() => window.destroy());
  }

  /** Destroying the window frees its process's memory. */
  private async putAway(window: BrowserWindow): Promise<void> {
    const reachable = await hasTray();
    if (window.isDestroyed()) return;
    if (reachable) window.destroy();
    else window.minimize();
  }
}
