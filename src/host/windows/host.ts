import type { Host, HostOptions } from '../host.ts';
import { createPortableHost } from '../portable/host.ts';
import type { RoutedNetwork } from '../portable/routes.ts';
import { JournalledProxy } from '../portable/system-proxy.ts';
import { readAdapters, readRoutes } from './ip-helper.ts';
import { describeNetwork } from './network.ts';
import { windowsProxyBackend } from './proxy.ts';
import { watchChanges } from './watch.ts';

export function createWindowsHost(options: HostOptions): Promise<Host> {
  if (process.arch === 'ia32') throw new Error('Plait needs the 64-bit edition of Node.js.');
  const proxy = new JournalledProxy(windowsProxyBackend, options);
  return createPortableHost({ read, watch: watchChanges, proxy }, options);
}

async function read(): Promise<RoutedNetwork> {
  return describeNetwork(await readAdapters(), readRoutes());
}
