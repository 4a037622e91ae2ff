import { expect, test } from 'vitest';
import type { PushedPolicy } from '../../../src/management/api.ts';
import { enrolmentStore } from '../../../src/management/enrolment.ts';
import { enrol, startLaptop, startNode, until } from './rig.ts';

const SSH = { setting: 'incoming', endpoint: '127.0.0.1:22' } as const;
const PRINTER = { setting: 'incoming', endpoint: '192.168.1.9:631' } as const;
const PROXY = { setting: 'socks.listen', endpoint: '0.0.0.0:1080' } as const;
const ssh = { port: 22, address: '127.0.0.1' };
const printer = { port: 631, address: '192.168.1.9' };
const socks = { listen: '0.0.0.0:1080', password: 'a long enough secret' };

test('what a pushed policy exposes waits for the user, and the rest applies at once', async () => {
  const node = await startNode();
  const { client, state, directory } = await enrol(node);
  await node.admin.push({ mode: 'bond', incoming: [ssh], socks });
  await until(() => expect(state.policy?.number).toBe(1));
  expect(state.policy?.settings).toEqual({ mode: 'bond', incoming: [], socks: { password: socks.password } });
  expect(client.status?.awaitingApproval).toEqual([SSH, PROXY]);
  await until(() => expect(node.admin.devices()[0]?.refusal).toContain('approval: incoming 127.0.0.1:22, socks'));

  await client.approve([SSH, PROXY, PRINTER]);
  expect(state.policy?.settings).toEqual({ mode: 'bond', incoming: [ssh], socks });
  await until(() => expect(node.admin.devices()[0]?.refusal).toBeUndefined());

  // It was not asked for when the user answered.
  await node.admin.push({ incoming: [ssh, printer] });
  await until(() => expect(client.status?.awaitingApproval).toEqual([PRINTER]));
  await client.close();
  const restarted = await startLaptop({ directory });
  expect(restarted.state.policy?.settings).toEqual({ incoming: [ssh] });

  await node.admin.push({ socks });
  await until(() => expect(restarted.client.status?.awaitingApproval).toEqual([PROXY]));
});

test('joining approves nothing, and a proxy on loopback needs no approval', async () => {
  const node = await startNode();
  const loopback = { listen: '[::1]:1081' };
  await node.admin.push({ incoming: [ssh], socks: loopback });
  const { client, state } = await enrol(node);
  expect(client.status?.awaitingApproval).toEqual([SSH]);
  expect(state.policy?.settings).toEqual({ incoming: [], socks: loopback });
});

test('what a laptop of the first release had taken in stays in force, and nothing more', async () => {
  const node = await startNode();
  await node.admin.push({ incoming: [ssh] });
  const { client, directory } = await enrol(node);
  await client.close();
  const store = enrolmentStore(directory);
  store.write({ ...store.read()!, approved: undefined });

  const upgraded = await startLaptop({ directory });
  expect(upgraded.state.policy?.settings).toEqual({ incoming: [ssh] });
  await node.admin.push({ incoming: [ssh, printer] });
  await until(() => expect(upgraded.client.status?.awaitingApproval).toEqual([PRINTER]));
  expect(upgraded.state.policy?.settings).toEqual({ incoming: [ssh] });
});

test('an approval that overlaps a new policy does not put the old one back', async () => {
  const node = await startNode();
  const applied: (number | undefined)[] = [];
  let finish: (() => void) | undefined;
  const applyPolicy = async (policy: PushedPolicy | undefined) => {
    applied.push(policy?.number);
    if (policy?.number === 2 && !finish) await new Promise<void>((resolve) => (finish = resolve));
  };
  await node.admin.push({ incoming: [ssh] });
  const { client } = await enrol(node, 'laptop', { applyPolicy });
  await node.admin.push({ mode: 'bond', incoming: [ssh] });
  await until(() => expect(finish).toBeDefined());
  const approval = client.approve([SSH]);
  finish!();
  await approval;
  expect([applied, client.status?.awaitingApproval]).toEqual([[1, 2, 2], undefined]);
});
