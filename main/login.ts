// Starting at login. Electron does it on macOS and Windows; Linux desktops read an XDG autostart entry.
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { app } from 'electron';
import { desktopEntry } from '../src/host/linux/desktop-entry.ts';
import { replaceFileSync } from '../src/host/replace-file.ts';

/** What starts this app: the packaged program alone, or Electron with the checkout. */
export function launchCommand(): { path: string; args: string[] } {
  // An AppImage runs from a mount that is gone by the next login.
  return { path: process.env.APPIMAGE ?? process.execPath, args: app.isPackaged ? [] : [app.getAppPath()] };
}

function loginCommand(): { path: string; args: string[] } {
  const { path, args } = launchCommand();
  return { path, args: [...args, '--hidden'] };
}

function autostartFile(): string {
  return join(app.getPath('appData'), 'autostart', 'plait-desktop.desktop');
}

export function startsAtLogin(): boolean {
  if (process.platform === 'linux') return existsSync(autostartFile());
  return app.getLoginItemSettings(loginCommand()).openAtLogin;
}

export function setStartAtLogin(enabled: boolean): void {
  const { path, args } = loginCommand();
  if (process.platform !== 'linux') {
    app.setLoginItemSettings({ openAtLogin: enabled, path, args });
    // Electron reports no failure.
    if (startsAtLogin() !== enabled) throw new Error(refusal());
    return;
  }
  const file = autostartFile();
  if (!enabled) return rmSync(file, { force: true });
  mkdirSync(dirname(file), { recursive: true });
  replaceFileSync(file, desktopEntry('Plait', [path, ...args]));
}

function refusal(): string {
  if (process.platform !== 'darwin') return 'Windows did not take the setting. A group policy may lock it.';
  if (app.getLoginItemSettings().status === 'requires-approval') {
    return 'Allow Plait in System Settings, under General, Login Items.';
  }
  return 'macOS did not take the setting, as happens with an unsigned app. Use System Settings, General, Login Items.';
}

export function wasStartedAtLogin(): boolean {
  // macOS passes a login item no arguments.
  return (
    process.argv.includes('--hidden') || (process.platform === 'darwin' && app.getLoginItemSettings().wasOpenedAtLogin)
  );
}
