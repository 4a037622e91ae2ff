// What Plait changes in Windows itself, read back with the system's own reg.exe.
import { expect, test } from 'vitest';
import { withWindows } from './windows.ts';

const CURRENT = 'HKCU\\Software\\Microsoft\\Windows\\CurrentVersion';

test("the user's proxy is put back by a later process, as the uninstaller needs", () =>
  withWindows(async (windows) => {
    const key = `${CURRENT}\\Internet Settings`;
    await windows.wine('reg', 'add', key, '/v', 'ProxyServer', '/d', 'office.example:3128', '/f').result();
    await windows.wine('reg', 'add', key, '/v', 'ProxyEnable', '/t', 'REG_DWORD', '/d', '1', '/f').result();
    const server = () => windows.wine('reg', 'query', key, '/v', 'ProxyServer').result();
    const onProxy = (call: string) => {
      const script = `const { createHost } = await import('${windows.moduleUrl('host/current.js')}');
        const host = await createHost({ stateDirectory: process.env.PLAIT_HOME });
        await host.systemProxy.${call};
        host.close();`;
      return windows.node('--input-type=module', '-e', script).result();
    };
    // Wine refuses a PAC file, so this sets a fixed proxy.
    await onProxy("set({ socks: { address: '127.0.0.1', port: 1080 } })");
    expect(await server()).toContain('socks5://127.0.0.1:1080');
    await onProxy('restore()');
    expect(await server()).toContain('office.example:3128');
  }));

test('the start at login is written and removed', () =>
  withWindows(async (windows) => {
    windows.home = undefined;
    const entry = () => windows.wine('reg', 'query', `${CURRENT}\\Run`, '/v', 'Plait agent').result();
    await windows.plait('autostart', 'on');
    expect(await entry()).toMatch(/node\.exe" ".+main\.js" "agent"/);
    await windows.plait('autostart', 'off');
    await expect(entry()).rejects.toMatchObject({ status: 1 });
  }));
