import { Option, type Command } from 'commander';
import { formatPath } from '../../config/error.ts';
import { leafPaths, valueAt } from '../../config/layers.ts';
import { agentClient } from '../../control/client.ts';
import type { Role } from '../../host/paths.ts';
import { heading, table, warnOf } from '../format.ts';

export function register(program: Command): void {
  const config = program.command('config').description('check a file, or show or reload the settings in force');
  config
    .command('check')
    .description("validate an agent's or converter's file, and print its effective settings as JSON")
    .argument('<file>', 'JSON, with comments if you like')
    .addOption(
      new Option('--for <role>', 'whose file it is; default: told from its settings').choices(['agent', 'converter']),
    )
    .action(async (file: string, options: { for?: Role }) => {
      const { checkFile } = await import('../../config/check.ts');
      console.log(JSON.stringify(checkFile(file, options.for, warnOf), undefined, 2));
    });
  config.command('show').description("list the running agent's settings, each with its origin").action(show);
  config
    .command('reload')
    .description('make the running agent read its file again')
    .action(async () => {
      await agentClient()('reload');
      console.log('The agent has read its configuration again.');
    });
}

async function show(): Promise<void> {
  const { settings, origins, file } = await agentClient()('getSettings');
  const rows = leafPaths(settings).map((path) => {
    const name = formatPath(path);
    const { origin = 'default', locked } = origins.find((setting) => formatPath(setting.path) === name) ?? {};
    return [name, locked ? `${origin}, locked` : origin, JSON.stringify(valueAt(settings, path))];
  });
  console.log(table([heading('SETTING', 'FROM', 'VALUE'), ...rows]).join('\n'));
  if (file) console.log(`\nThe file is ${file}.`);
}
