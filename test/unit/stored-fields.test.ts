// A schema silently drops a field that it does not know, so each sample must come back whole.
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { LiveSettings } from '../../src/config/live-settings.ts';
import { resolvePaths } from '../../src/host/paths.ts';
import { enrolmentStore } from '../../src/management/enrolment.ts';
import { Registry } from '../../src/management/registry.ts';
import { scratchDirectory } from '../support/scratch.ts';

const DEVICE = 'de36e733f649195a';

test('the fields that release 0.2 added to its stored files open whole', () => {
  const directory = scratchDirectory();
  cpSync('test/fixtures/stored/release-0.2', directory, { recursive: true });
  const dataOf = (file: string) => JSON.parse(readFileSync(join(directory, file), 'utf8')).data;

  expect(enrolmentStore(directory).read()).toEqual(dataOf('enrolment.json'));
  expect(new Registry(directory).reports.read(DEVICE)).toEqual(dataOf(`reports/${DEVICE}.json`));
  const settings = new LiveSettings({ paths: resolvePaths(directory), choicesFile: join(directory, 'choices.json') });
  expect(settings.current).toMatchObject({ encryption: 'required', linkKinds: { cellular: { use: 'backup' } } });
});
