import { readFileSync } from 'node:fs';
import { Ajv } from 'ajv';
import { expect, test } from 'vitest';
import { parseDocument } from '../../../src/config/document.ts';
import { jsonSchemas } from '../../../src/config/json-schemas.ts';
import { checkSettings } from '../../../src/config/live-settings.ts';
import { settingsSchema } from '../../../src/config/settings.ts';

const published = (role: string) => JSON.parse(readFileSync(`schemas/${role}.schema.json`, 'utf8'));
const manual = readFileSync('docs/manual/configuration.md', 'utf8');

test.each(Object.entries(jsonSchemas()))('the %s schema is current, or else run scripts/schemas.ts', (role, schema) => {
  expect(published(role)).toEqual(schema);
  expect(new Ajv().validateSchema(schema)).toBe(true);
});

test("the manual's examples are valid, for Plait and for the published schema alike", () => {
  const validate = new Ajv().compile(published('agent'));
  const examples = [...manual.matchAll(/```jsonc\n(.*?)```/gs)].map(([, text]) => parseDocument(text!, 'the manual'));
  expect(examples).not.toEqual([]);
  for (const example of examples)
    expect([validate(example.value), validate(checkSettings(example))]).toEqual([true, true]);
  expect([validate({ mode: 'fast' }), validate({ mdoe: 'bond' })]).toEqual([false, false]);
});

test('the manual has a row for every setting', () => {
  expect(Object.keys(settingsSchema.shape).filter((name) => !manual.includes(`| \`${name}`))).toEqual([]);
});
