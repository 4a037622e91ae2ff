import type { Host, HostOptions } from '../host.ts';
import { createPortableHost } from '../portable/host.ts';
import type { RoutedNetwork } from '../portable/routes.ts';
import { JournalledProxy } from '../portable/system-proxy.ts';
import { describeNetwork } from './network.ts';
import { macProxyBackend } from './proxy.ts';
import { bindToInterface } from './sockets.ts';
import { NETWORKSETUP, runTool } from './tools.ts';
import { watchRoutes } from './watch.ts';

export function createMacHost(options: HostOptions): Promise<Host> {
  const proxy = new JournalledProxy(macProxyBackend(runTool), options);
  return createPortableHost({ read, watch: watchRoutes, bindToInterface, proxy }, options);
}

async function read(): Promise<RoutedNetwork> {
  const [ifconfig, netstat, services, dns] = await Promise.all([
    runTool('/sbin/ifconfig', '-a', '-v'),
    runTool('/usr/sbin/netstat', '-r', '-n'),
    runTool(NETWORKSETUP, '-listnetworkserviceorder'),
    // It fails when there is no name server at all.
    runTool('/usr/sbin/scutil', '--dns').catch(() => ''),
  ]);
  return describeNetwork({ ifconfig, netstat, services, dns });
}
