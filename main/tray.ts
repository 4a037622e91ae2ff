// Puts the tray's icon and menu on the screen.
import { execFile } from 'node:child_process';
import { Menu, nativeImage, nativeTheme, Tray, type NativeImage } from 'electron';
import { linkRates, NO_RATE, totalRate } from '../src/control/dashboard-words.ts';
import type { Status } from '../src/control/status.ts';
import { drawTrayIcon, ICON_SIZE, type Ink } from './tray-icon.ts';
import { trayMenu, trayTitle, type TrayAction } from './tray-menu.ts';

/** Replacing a menu closes it on some desktops, so figures alone do that seldom. */
const FIGURES_MS = 5000;
const DBUS_TIMEOUT_MS = 2000;

function currentInk(): Ink {
  if (process.platform === 'darwin') return 'black';
  if (process.platform !== 'win32') return 'outlined';
  return nativeTheme.shouldUseDarkColorsForSystemIntegratedUI ? 'white' : 'black';
}

function imageOf(state: Status['state'], ink: Ink): NativeImage {
  // Linux panels scale one bitmap to their own height.
  const [scale, scaleFactor] = ink === 'outlined' ? [4, 1] : [2, 2];
  const side = ICON_SIZE * scale;
  const image = nativeImage.createFromBitmap(drawTrayIcon(state, ink, scale), {
    width: side,
    height: side,
    scaleFactor,
  });
  // macOS recolours a template to suit its menu bar.
  if (process.platform === 'darwin') image.setTemplateImage(true);
  return image;
}

export class TrayView {
  private readonly tray = new Tray(imageOf('offline', currentInk()));
  private icon = '';
  private menu = { controls: '', whole: '', time: 0 };
  private previous?: Status;

  constructor(private readonly act: (action: TrayAction) => void) {
    // On macOS a click opens the menu.
    if (process.platform !== 'darwin') this.tray.on('click', () => act({ do: 'open' }));
    this.show(undefined);
  }

  show(status: Status | undefined, warnings: readonly string[] = []): void {
    const [state, ink] = [status?.state ?? 'offline', currentInk()];
    if (this.icon !== `${state} ${ink}`) this.tray.setImage(imageOf(state, ink));
    this.icon = `${state} ${ink}`;

    const items = trayMenu(status, status ? totalRate(linkRates(this.previous, status)) : NO_RATE, warnings);
    this.previous = status;
    const controls = JSON.stringify([items[0], ...items.filter(({ type, action }) => type ?? action)]);
    const next = { controls, whole: JSON.stringify(items), time: performance.now() };
    const figuresDue = next.whole !== this.menu.whole && next.time - this.menu.time >= FIGURES_MS;
    if (controls === this.menu.controls && !figuresDue) return;
    this.menu = next;

    const click = (action: TrayAction): void => {
      // Electron has ticked the item already, which must be undone if the agent refuses.
      this.menu.controls = '';
      this.act(action);
    };
    const template = items.map(({ action, ...item }) => ({
      ...item,
      enabled: action !== undefined,
      click: action && (() => click(action)),
    }));
    this.tray.setContextMenu(Menu.buildFromTemplate(template));
    this.tray.setToolTip(`Plait: ${trayTitle(status)}`);
  }
}

/** Electron cannot tell whether its icon is shown. On Linux it is if something on the session bus shows such icons. */
export function hasTray(): Promise<boolean> {
  if (process.platform !== 'linux') return Promise.resolve(true);
  const bus = ['--session', '--print-reply', '--dest=org.freedesktop.DBus', '/org/freedesktop/DBus'];
  const question = ['org.freedesktop.DBus.NameHasOwner', 'string:org.kde.StatusNotifierWatcher'];
  return new Promise((resolve) => {
    execFile('dbus-send', [...bus, ...question], { timeout: DBUS_TIMEOUT_MS }, (_error, answer) =>
      resolve(answer.includes('boolean true')),
    );
  });
}
