// The conformance tables cite tests as `short name, "words of the title"`. Each must name one real test.
import { readdirSync, readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { testTitles } from '../support/titles.ts';

const ROOT = new URL('../../', import.meta.url);
const read = (path: string) => readFileSync(new URL(path, ROOT), 'utf8');
const rows = (page: string) =>
  read(`docs/conformance/${page}`)
    .split('\n')
    .filter((line) => line.startsWith('|'))
    .map((line) =>
      line
        .split('|')
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );

it.each(readdirSync(new URL('docs/conformance', ROOT)))('each citation in %s names exactly one test', (page) => {
  const files = rows(page).filter((cells) => cells.length === 2 && cells[1]!.startsWith('`test/'));
  const titles = new Map(files.map(([name, path]) => [name, testTitles(read(path!.slice(1, -1)))]));
  const wrong: string[] = [];
  let cited = 0;
  for (const cells of rows(page)) {
    let file = '';
    for (const [, name, words] of cells.at(-1)!.matchAll(/(?:([\w-]+), )?"([^"]+)"/g)) {
      file = name ?? file;
      const { length } = (titles.get(file) ?? []).filter((forms) => forms.some((title) => title.includes(words!)));
      if (length !== 1) wrong.push(`${file}, "${words}" names ${length} tests`);
      cited++;
    }
  }
  expect([wrong, cited > 0]).toEqual([[], true]);
  expect(read('docs/conformance.md')).toContain(`(conformance/${page})`);
});

it('a title is not found in a comment, a value, an empty group or a skipped test', () => {
  const source = `// it('commented', () => {});
    describe('empty', () => {});
    describe.skip('off', () => it('within', () => {}));
    describe('a SYN', () => {
      it.each([['a row']])('with %s is dropped', () => expect('a value').toBe(/a/.test('b')));
      it.skip('skipped', () => {});
    });`;
  expect(testTitles(source)).toEqual([['a SYN with %s is dropped', 'a SYN with a row is dropped']]);
});

it('each of the 69 numbered requirements of RFC 9293 has its row', () => {
  const numbers = rows('tcp.md').flatMap(([first]) => (/^\d+$/.test(first!) ? [Number(first)] : []));
  expect(numbers).toEqual(Array.from({ length: 69 }, (_, at) => at + 1));
});
