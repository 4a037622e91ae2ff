import { expect, test } from 'vitest';
import { converterSchema } from '../../../src/config/converter-schema.ts';
import { checkDocument } from '../../../src/config/read.ts';
import { settingsSchema } from '../../../src/config/settings.ts';
import { findSlips } from '../../../src/config/slips.ts';

function complaint(value: object, schema: Parameters<typeof checkDocument>[1]): string {
  try {
    checkDocument({ source: 'file', value }, schema);
  } catch (error) {
    return (error as Error).message;
  }
  throw new Error('it was accepted');
}

test.each([
  ['192.0.2.1:5124', 'write [{ "address": "192.0.2.1", "port": 5124 }]'],
  [['[2001:db8::1]:443'], 'write { "address": "2001:db8::1", "port": 443 }'],
  [[{ address: '192.0.2.1:5124' }], 'write "address": "192.0.2.1", "port": 5124'],
  [[{ address: '192.0.2.1', port: '5124' }], 'found "5124"; write it without the quotes'],
])('the list of addresses %j gets one line, which says what to write', (list, advice) => {
  const ofConverter = complaint({ listen: list, management: {} }, converterSchema);
  for (const message of [ofConverter, complaint({ converters: list }, settingsSchema)]) {
    expect(message.split('\n')).toEqual([expect.stringContaining(advice)]);
  }
});

test('a quoted switch is named as such', () => {
  expect(complaint({ capture: 'true' }, settingsSchema)).toContain('without the quotes');
});

test('a cap with no unit and a rule that hides others still work, with a warning', () => {
  const settings = settingsSchema.parse({
    links: { wwan0: { caps: { daily: 500, monthly: '5 GB' } }, usb0: { caps: { daily: 0 } } },
    linkKinds: { cellular: { caps: { monthly: 10 } } },
    rules: [{ route: 'direct' }, { port: 22, route: 'block' }],
  });
  expect(findSlips(settings).map(({ text, remedy }) => `${text} ${remedy}`)).toEqual([
    expect.stringMatching(/^links.wwan0.caps.daily is 500 bytes.*"500 MB"/),
    expect.stringMatching(/^linkKinds.cellular.caps.monthly is 10 bytes.*"10 GB"/),
    expect.stringMatching(/^rules\[0\] has no condition/),
  ]);
  expect(findSlips(settingsSchema.parse({ rules: [{ port: 22, route: 'direct' }, { route: 'block' }] }))).toEqual([]);
});
