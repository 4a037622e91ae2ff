// Turns a schema's complaints into sentences that say what was expected and what was found.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { ConfigDocument } from './document.ts';
import type { ConfigProblem, SettingPath } from './error.ts';

type Issue = z.core.$ZodIssue;
type JsonSchema = z.core.JSONSchema.JSONSchema;

const MAX_PROBLEMS = 100;
const MAX_QUOTED_LENGTH = 60;
const SECRET = /password|secret|token/i;
const HOST_AND_PORT = /^(?:\[([\da-f:.]{2,45})\]|([\w.-]{1,253}))(?::(\d{1,5}))?$/i;
const UNQUOTED: Readonly<Record<string, RegExp>> = { boolean: /^(true|false)$/, number: /^\d+$/, int: /^\d+$/ };

const TYPE_NAMES: Readonly<Record<string, string>> = {
  string: 'text in double quotes',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  array: 'a list in [ ]',
  object: 'settings in { }',
  record: 'settings in { }',
};

export function explainIssues(issues: readonly Issue[], document: ConfigDocument, schema: z.ZodType): ConfigProblem[] {
  const { source, value, locate } = document;
  const problems: ConfigProblem[] = [];
  for (const issue of issues) {
    const room = MAX_PROBLEMS - problems.length;
    if (room <= 0) break;
    const path = issue.path.map((key) => (typeof key === 'number' ? key : String(key)));
    if (issue.code === 'unrecognized_keys') {
      const known = namesAt(schema, path);
      for (const name of issue.keys.slice(0, room)) {
        const place = locate?.([...path, name], 'name');
        problems.push({ source, place, path: [...path, name], message: explainUnknown(name, known) });
      }
    } else if (!isAboutSize(issue) || !isDeepStrictEqual(problems.at(-1)?.path, path)) {
      const place = locate?.(path, issue.code === 'invalid_key' ? 'name' : 'value');
      const found = path.reduce((node, key) => (node as Record<string, unknown> | undefined)?.[key], value);
      const isShown = issue.code !== 'invalid_key' && !path.some((key) => SECRET.test(String(key)));
      const detail = isShown ? finding(issue, found) + hint(issue, found, path, schema) : '';
      problems.push({ source, place, path, message: expectation(issue) + detail });
    }
  }
  return problems;
}

/** Zod's own messages start with a capital; those that a schema brings do not. */
function expectation(issue: Issue): string {
  if (issue.code === 'invalid_key' && issue.issues[0]) return expectation(issue.issues[0]);
  if (!/^(Invalid|Too) /.test(issue.message)) return issue.message;
  switch (issue.code) {
    case 'invalid_type':
      return `expected ${TYPE_NAMES[issue.expected] ?? issue.expected}`;
    case 'invalid_value':
      return `expected ${alternatives(issue.values)}`;
    case 'too_big':
      return `expected at most ${issue.maximum}${unitOf(issue.origin)}`;
    case 'too_small':
      return `expected at least ${issue.minimum}${unitOf(issue.origin)}`;
    default:
      return issue.message;
  }
}

function unitOf(origin: string): string {
  if (origin === 'array') return ' in the list';
  return origin === 'string' ? ' characters' : '';
}

/** Zod goes on to measure a value of the wrong type, such as text where a list belongs. */
function isAboutSize({ code }: Issue): boolean {
  return code === 'too_big' || code === 'too_small';
}

/** The way out of the commonest slips: needless quotes, and `host:port` in one piece. */
function hint(issue: Issue, found: unknown, path: SettingPath, schema: z.ZodType): string {
  if (typeof found !== 'string') return '';
  const wanted = issue.code === 'invalid_type' ? issue.expected : '';
  if (UNQUOTED[wanted]?.test(found)) return '; write it without the quotes';

  const [, bracketed, plain, port] = HOST_AND_PORT.exec(found) ?? [];
  if ((bracketed ?? plain) === undefined) return '';
  const fields = `"address": "${bracketed ?? plain}"${port ? `, "port": ${port}` : ''}`;
  const isEndpoint = (at: SettingPath): boolean =>
    ['address', 'port'].every((name) => namesAt(schema, at).includes(name));
  if (wanted === 'array' && isEndpoint([...path, 0])) return `; write [{ ${fields} }]`;
  if (wanted === 'object' && isEndpoint(path)) return `; write { ${fields} }`;
  return port && path.at(-1) === 'address' && isEndpoint(path.slice(0, -1)) ? `; write ${fields}` : '';
}

function finding(issue: Issue, found: unknown): string {
  if (found === undefined) return issue.code === 'custom' ? '' : ', but it is missing';
  if (typeof found === 'object' && found !== null) {
    if (issue.code === 'custom' || isAboutSize(issue)) return '';
    return Array.isArray(found) ? ', found a list' : ', found { }';
  }
  const text = JSON.stringify(found);
  return `, found ${text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}...` : text}`;
}

function alternatives(values: readonly unknown[]): string {
  return new Intl.ListFormat('en-GB', { type: 'disjunction' }).format(values.map((value) => JSON.stringify(value)));
}

function explainUnknown(name: string, known: readonly string[]): string {
  const likely = known.find((candidate) => isSlipOf(name.toLowerCase().trim(), candidate.toLowerCase()));
  if (likely) return `unknown setting; did you mean "${likely}"?`;
  return known.length > 0 ? `unknown setting; expected ${alternatives(known)}` : 'unknown setting';
}

/** Whether the two differ only in one stretch of at most two characters. */
function isSlipOf(written: string, meant: string): boolean {
  const shorter = Math.min(written.length, meant.length);
  let head = 0;
  while (head < shorter && written[head] === meant[head]) head++;
  let tail = 0;
  while (head + tail < shorter && written.at(-1 - tail) === meant.at(-1 - tail)) tail++;
  return head + tail >= Math.max(2, written.length - 2, meant.length - 2);
}

function namesAt(schema: z.ZodType, path: SettingPath): string[] {
  let node = z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any' }) as JsonSchema | undefined;
  for (const key of path) {
    const next = typeof key === 'number' ? node?.items : (node?.properties?.[key] ?? node?.additionalProperties);
    node = next as JsonSchema | undefined;
  }
  return Object.keys(node?.properties ?? {});
}
