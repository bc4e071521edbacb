import { createRequire } from 'node:module';
import { Command } from 'commander';
import { OperatorError } from '../operator-error.ts';
import { serve } from './serve.ts';

const { version, description } = createRequire(import.meta.url)('slphost/package.json') as {
  version: string;
  description: string;
};

const program = new Command('slphost')
  .description(description)
  .version(version)
  .showHelpAfterError('(slphost --help lists what there is)');

program
  .command('serve')
  .description('run the host until SIGINT or SIGTERM')
  .option('--root <folder>', 'the folder that holds conf/ and plugins/', '.')
  .action(serve);

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof OperatorError)) throw error;
  console.error(`slphost: ${error.message}`);
  process.exitCode = 1;
}
