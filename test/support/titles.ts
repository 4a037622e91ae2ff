// The titles of the tests in a file, read from its syntax so that nothing has to run.
import { type Expression, parseSync, type CallExpression } from '@swc/core';

const DECLARERS = ['describe', 'it', 'test'];
/** Such a test may never run, or is expected to fail. */
const NO_EVIDENCE = ['skip', 'todo', 'fails'];

/** The names in a callee such as `it.each(rows)`. */
function namesIn(callee: CallExpression['callee']): string[] {
  if (callee.type === 'Identifier') return [callee.value];
  if (callee.type === 'CallExpression') return namesIn(callee.callee);
  if (callee.type !== 'MemberExpression' || callee.property.type !== 'Identifier') return [];
  return [...namesIn(callee.object), callee.property.value];
}

function textOf(title: Expression | undefined): string | undefined {
  if (title?.type === 'StringLiteral') return title.value;
  return title?.type === 'TemplateLiteral' ? title.quasis.map(({ cooked }) => cooked).join('%s') : undefined;
}

/** The first cell of each row of a table that is written in place, where that is text. */
function firstCells(callee: CallExpression['callee']): string[] {
  const table = callee.type === 'CallExpression' ? callee.arguments[0]?.expression : undefined;
  const firstOf = (row: Expression | undefined) =>
    row?.type === 'ArrayExpression' ? row.elements[0]?.expression : row;
  return table?.type === 'ArrayExpression'
    ? table.elements.flatMap((row) => textOf(firstOf(row?.expression)) ?? [])
    : [];
}

function* titlesIn(node: unknown, groups: string[]): Iterable<string[]> {
  if (typeof node !== 'object' || node === null) return;
  const call = node as CallExpression;
  const names = call.type === 'CallExpression' ? namesIn(call.callee) : [];
  const title = DECLARERS.includes(names[0]) ? textOf(call.arguments[0]?.expression) : undefined;
  if (title === undefined) {
    for (const child of Object.values(node)) yield* titlesIn(child, groups);
  } else if (!names.some((name) => NO_EVIDENCE.includes(name))) {
    const forms = [title, ...firstCells(call.callee).map((cell) => title.replace('%s', () => cell))];
    if (names[0] === 'describe') yield* titlesIn(call.arguments, [...groups, title]);
    else yield forms.map((form) => [...groups, form].join(' '));
  }
}

/** For each test, its title after those of its groups: as it is written, and as each row of its table fills it in. */
export function testTitles(source: string): string[][] {
  return [...titlesIn(parseSync(source, { syntax: 'typescript' }), [])];
}
