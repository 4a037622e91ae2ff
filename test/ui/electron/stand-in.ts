// Stands in for the `electron` module, so that the built bundles run without its binary. main/tsconfig.json checks
// each member against Electron's own types.
import { EventEmitter } from 'node:events';
import { realpathSync } from 'node:fs';
import type * as Real from 'electron';

type Invoked = Parameters<Real.IpcMain['handle']>[1];

/** What the app has done, and the switches that a test may set. */
export const world = {
  paths: new Map<string, string>(),
  firstInstance: true,
  ready: false,
  exited: false,
  clipboard: '',
  refusesNotifications: false,
  /** It does not follow `setLoginItemSettings`, like that of an unsigned app. */
  loginItem: { openAtLogin: false, status: 'not-found' } as Real.LoginItemSettings,
  opened: [] as string[],
  windows: [] as BrowserWindow[],
  plainWindows: [] as BaseWindow[],
  trays: [] as Tray[],
  notifications: [] as Real.NotificationConstructorOptions[],
  schemes: new Map<string, Parameters<Real.Protocol['handle']>[1]>(),
  channels: new Map<string, Invoked>(),
  exposed: new Map<string, unknown>(),
  /** The address of the page that calls through the preload script. */
  senderUrl: '',
};

/** Electron throws when these are used too early or too late. */
function requireReady(ready: boolean, what: string): void {
  if (world.ready !== ready) throw new Error(`${what} must be used ${ready ? 'after' : 'before'} the app is ready`);
}

/** Returns whether a listener prevented the default. */
export function emitCancellable(emitter: EventEmitter, name: string, ...args: unknown[]): boolean {
  let prevented = false;
  emitter.emit(name, { preventDefault: () => (prevented = true) }, ...args);
  return prevented;
}

export const app = Object.assign(new EventEmitter(), {
  isPackaged: false,
  commandLine: { hasSwitch: (name) => process.argv.includes(`--${name}`) } as Real.CommandLine,
  getLoginItemSettings: () => world.loginItem,
  setLoginItemSettings: () => {},
  getAppPath: () => process.cwd(),
  getPath: (name) => world.paths.get(name)!,
  setPath: (name, path) => void world.paths.set(name, realpathSync(path)),
  requestSingleInstanceLock: () => world.firstInstance,
  whenReady: () => new Promise(setImmediate).then(() => void (world.ready = true)),
  quit(): void {
    if (!emitCancellable(app, 'before-quit')) world.exited = true;
  },
  exit: () => void (world.exited = true),
} satisfies Partial<Real.App>);

export const powerMonitor = new EventEmitter();

export const nativeTheme = { shouldUseDarkColors: false } satisfies Partial<Real.NativeTheme>;

export const clipboard = {
  writeText: async (text) => void (world.clipboard = text),
} satisfies Partial<Real.Clipboard>;

export const shell = { openExternal: async (url) => void world.opened.push(url) } satisfies Partial<Real.Shell>;

export const protocol = {
  registerSchemesAsPrivileged: () => requireReady(false, 'registerSchemesAsPrivileged'),
  handle(scheme, handler): void {
    requireReady(true, 'protocol.handle');
    world.schemes.set(scheme, handler);
  },
} satisfies Partial<Real.Protocol>;

export const session = {
  defaultSession: {
    setPermissionRequestHandler: () => requireReady(true, 'defaultSession'),
    setPermissionCheckHandler: () => requireReady(true, 'defaultSession'),
    setSpellCheckerEnabled: () => requireReady(true, 'defaultSession'),
  } satisfies Partial<Real.Session>,
};

export const ipcMain = {
  handle: (channel, listener) => void world.channels.set(channel, listener),
} satisfies Partial<Real.IpcMain>;

export const ipcRenderer = Object.assign(new EventEmitter(), {
  async invoke(channel, ...args: unknown[]): Promise<unknown> {
    const event = { senderFrame: { url: world.senderUrl } } as Real.IpcMainInvokeEvent;
    return structuredClone(await world.channels.get(channel)!(event, ...structuredClone(args)));
  },
} satisfies Partial<Real.IpcRenderer>);

export const contextBridge = {
  exposeInMainWorld: (name, api) => void world.exposed.set(name, api),
} satisfies Partial<Real.ContextBridge>;

export const nativeImage = {
  createFromBitmap(bitmap, { width, height }): Real.NativeImage {
    if (bitmap.length !== 4 * width * height) throw new Error('invalid buffer size');
    const image: Partial<Real.NativeImage> = { toBitmap: () => bitmap, setTemplateImage: () => {} };
    return image as Real.NativeImage;
  },
} satisfies Partial<typeof Real.nativeImage>;

export const Menu = {
  buildFromTemplate: (items) => ({ items }) as Real.Menu,
  setApplicationMenu: () => {},
} satisfies Partial<typeof Real.Menu>;

export class Tray extends EventEmitter implements Pick<Real.Tray, 'setImage' | 'setToolTip' | 'setContextMenu'> {
  toolTip = '';
  items: Real.MenuItem[] = [];

  constructor(public image: ConstructorParameters<typeof Real.Tray>[0]) {
    super();
    requireReady(true, 'Tray');
    world.trays.push(this);
  }

  setImage(image: Real.NativeImage | string): void {
    this.image = image;
  }

  setToolTip(toolTip: string): void {
    this.toolTip = toolTip;
  }

  setContextMenu(menu: Real.Menu | null): void {
    this.items = menu?.items ?? [];
  }
}

export class Notification extends EventEmitter implements Pick<Real.Notification, 'show' | 'close'> {
  static isSupported: typeof Real.Notification.isSupported = () => true;

  constructor(private readonly options: Real.NotificationConstructorOptions) {
    super();
  }

  show(): void {
    if (!world.refusesNotifications) world.notifications.push(this.options);
    this.emit(world.refusesNotifications ? 'failed' : 'show');
  }

  close(): void {
    this.emit('close');
  }
}

type WindowMethod =
  'loadURL' | 'show' | 'minimize' | 'restore' | 'destroy' | `is${'Minimized' | 'Focused' | 'Destroyed'}`;

export class BaseWindow extends EventEmitter {
  constructor(readonly options: Real.BaseWindowConstructorOptions) {
    super();
    requireReady(true, 'BaseWindow');
    world.plainWindows.push(this);
  }
}

/** As on Wayland, it never emits `ready-to-show`. */
export class BrowserWindow extends EventEmitter implements Pick<Real.BrowserWindow, WindowMethod> {
  state: 'hidden' | 'shown' | 'minimized' | 'destroyed';
  url = '';
  openHandler?: Parameters<Real.WebContents['setWindowOpenHandler']>[0];
  readonly webContents = Object.assign(new EventEmitter(), {
    send: (channel, ...args: unknown[]) => void ipcRenderer.emit(channel, {}, ...args),
    setWindowOpenHandler: (handler) => void (this.openHandler = handler),
  } satisfies Partial<Real.WebContents>);

  constructor(readonly options: Real.BrowserWindowConstructorOptions) {
    super();
    requireReady(true, 'BrowserWindow');
    this.state = options.show === false ? 'hidden' : 'shown';
    world.windows.push(this);
  }

  async loadURL(url: string): Promise<void> {
    const response = await world.schemes.get(new URL(url).protocol.slice(0, -1))!(new Request(url));
    if (!response.ok) throw new Error('ERR_FAILED');
    world.senderUrl = this.url = url;
  }

  show(): void {
    this.state = 'shown';
  }

  minimize(): void {
    this.state = 'minimized';
  }

  restore(): void {
    this.state = 'shown';
  }

  destroy(): void {
    this.state = 'destroyed';
    this.emit('closed');
    if (app.listenerCount('window-all-closed') === 0) app.quit();
  }

  isMinimized(): boolean {
    return this.state === 'minimized';
  }

  isFocused(): boolean {
    return false;
  }

  isDestroyed(): boolean {
    return this.state === 'destroyed';
  }
}
