import type { Command } from 'commander';
import { agentClient } from '../../control/client.ts';
import { findingsText } from '../findings-text.ts';

export function register(program: Command): void {
  program
    .command('doctor')
    .description('test each link end to end, and say what is wrong and what to do')
    .option('--json', 'print the findings as JSON')
    .addHelpText('after', '\nThe agent must be running. The exit status is 1 if a test failed.')
    .action(async ({ json }: { json?: boolean }) => {
      if (process.stderr.isTTY) console.error('Testing each link. This takes a few seconds...');
      const findings = await agentClient()('doctor');
      console.log(json ? JSON.stringify(findings, undefined, 2) : findingsText(findings));
      const failures = findings.filter(({ result }) => result === 'failed').length;
      if (failures > 0) throw new Error(`${failures} of ${findings.length} tests failed.`);
    });
}
