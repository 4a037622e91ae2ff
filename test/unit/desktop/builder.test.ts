import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Ajv } from 'ajv';
import { load } from 'js-yaml';
import { expect, test } from 'vitest';

const text = readFileSync('electron-builder.yml', 'utf8');
const config = load(text) as object;

test("electron-builder.yml is valid by the builder's own schema", () => {
  const schema = createRequire(import.meta.url)('app-builder-lib/scheme.json');
  const validate = new Ajv({ strict: false, logger: false }).compile(schema);
  expect(validate(config) ? [] : validate.errors).toEqual([]);
  expect(validate({ ...config, electronFuses: { runAsNod: false } })).toBe(false);
});

test('the files that it names exist', () => {
  const files = text.match(/packaging\/desktop\/[\w.-]+/g)!;
  expect(files).toHaveLength(4);
  expect(files.filter((file) => !existsSync(file))).toEqual([]);
});
