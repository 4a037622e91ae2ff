// Questions at the terminal.
import { createInterface } from 'node:readline/promises';
import { messageOf, printable } from '../host/text.ts';

export function canAsk({ yes = false }: { yes?: boolean } = {}): boolean {
  return process.stdin.isTTY && !yes;
}

/** Undefined if the input ends first, or the user presses Ctrl+C. */
export async function ask(question: string): Promise<string | undefined> {
  const lines = createInterface({ input: process.stdin, output: process.stdin.isTTY ? process.stdout : undefined });
  lines.setPrompt(question);
  lines.prompt();
  try {
    for await (const line of lines) return line.trim();
    return undefined;
  } finally {
    lines.close();
  }
}

export async function confirm(question: string): Promise<boolean> {
  return /^y(es)?$/i.test((await ask(`${question} [y/N] `)) ?? '');
}

/** Asks again for as long as `read` throws. */
export async function askUntil<Value>(
  question: string,
  read: (answer: string) => Value | Promise<Value>,
): Promise<Value> {
  for (;;) {
    const answer = await ask(question);
    if (answer === undefined) throw new Error('\nStopped. Run the command again to go on.');
    try {
      return await read(answer);
    } catch (error) {
      console.log(printable(messageOf(error)));
    }
  }
}

/** Enter alone takes the first. */
export function choose<Choice extends { readonly text: string }>(
  question: string,
  choices: readonly Choice[],
): Promise<Choice> {
  console.log(`\n${question}`);
  for (const [index, { text }] of choices.entries()) console.log(`  ${index + 1}  ${text}`);
  return askUntil('Your choice [1]: ', (answer) => {
    const choice = choices[Number(answer || 1) - 1];
    if (!choice) throw new Error(`Type a number from 1 to ${choices.length}.`);
    return choice;
  });
}
