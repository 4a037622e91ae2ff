import { Argument, type Command } from 'commander';

export function register(program: Command): void {
  program
    .command('autostart')
    .description('start the agent, without a window, whenever you log in')
    .addArgument(new Argument('[choice]', 'left out, prints the present one').choices(['on', 'off']))
    .addHelpText('after', '\nThe desktop app has its own switch for this. Use one or the other.')
    .action(async (choice: 'on' | 'off' | undefined) => {
      const { loginItem, startAtLogin } = await import('../lifecycle.ts');
      const item = await loginItem();
      if (!choice) return console.log((await item.isSet()) ? 'on' : 'off');
      if (choice === 'off') {
        await item.remove();
        return console.log('The agent no longer starts when you log in.');
      }
      await startAtLogin(item);
      console.log('The agent will start the next time you log in.');
    });
}
