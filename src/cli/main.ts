import { Command, CommanderError, InvalidArgumentError, Option } from 'commander';
import type { z } from 'zod';
import { LOG_LEVELS } from '../../sandbox/contract/boundary/turn.ts';
import { oneLine } from '../base/log/terminal.ts';
import { OperatorError } from '../base/operator-error.ts';
import { PACKAGE } from '../base/package.ts';
import { address, duration } from '../config/units.ts';

const USAGE_ERROR = 2;

const parsedBy =
  <Value>(schema: z.ZodType<Value>) =>
  (text: string): Value => {
    const { data, error } = schema.safeParse(text);
    if (error) throw new InvalidArgumentError(`It ${error.issues[0]?.message}.`);
    return data;
  };

const numberUpTo = (most: number, pattern: RegExp) => (text: string) => {
  if (pattern.test(text) && parseFloat(text) <= most) return parseFloat(text);
  throw new InvalidArgumentError(`It must be a number from 0 to ${most}.`);
};
const whole = numberUpTo(1e9, /^\d+$/);
const percent = numberUpTo(100, /^\d+(\.\d+)?%?$/);
const share = (text: string): number => {
  if (percent(text) > 0) return percent(text);
  throw new InvalidArgumentError('It must be above 0.');
};
const moment = (text: string): number => {
  const [, date = '', time = 'T00:00', zone = 'Z'] =
    /^(\d{4}-\d\d-\d\d)([T ][\d:.]+)?(Z|[+-]\d\d:\d\d)?$/.exec(text.trim()) ?? [];
  const ms = Date.parse(date + time.replace(' ', 'T') + zone);
  if (Number.isNaN(ms) || !new Date(date).toISOString().startsWith(date))
    throw new InvalidArgumentError('It must be like 2030-01-31 or 2030-01-31T12:00.');
  return ms;
};

/** A command's code is loaded only when that command runs, which keeps the other commands quick to start. */
const run =
  <Module>(load: () => Promise<Module>, name: keyof Module) =>
  async (...values: unknown[]): Promise<void> =>
    ((await load())[name] as (...values: unknown[]) => Promise<void>)(...values);
const scaffold = () => import('./scaffold.ts');
const manage = () => import('./manage.ts');

const program = new Command('slphost')
  .description(PACKAGE.description)
  .version(PACKAGE.version)
  .exitOverride()
  .showHelpAfterError('(--help says what there is)')
  .addHelpText(
    'after',
    '\nExit codes: 0 success; 1 what was asked has failed; 2 wrong usage; 3 the host cannot be reached.' +
      '\nTo begin: slphost init && slphost serve',
  );

const local = (usage: string, description: string): Command =>
  program
    .command(usage)
    .description(description)
    .option('--root <folder>', 'the folder that holds conf/ and plugins/', '.');

const apiOption = (): Option =>
  new Option('--api <url>', "the host's API; by default as the root's configuration says").env('SLPHOST_API');
const tokenOption = (): Option =>
  new Option('--token <token>', "the operator's or a tenant's token").env('SLPHOST_TOKEN');

const remote = (usage: string, description: string): Command =>
  local(usage, description)
    .addOption(apiOption())
    .addOption(tokenOption())
    .option('--tenant <name>', "the tenant; by default the token's own")
    .option('--json', 'print JSON');

program.commandsGroup('In a root folder:');
local('init [folder]', 'make a root, with a configuration, the shipped plugins and types for an editor').action(
  run(scaffold, 'init'),
);
local('new <name>', 'make a plugin, with a test')
  .option('--tenant <name>', 'the tenant that it is for')
  .option('--dir <folder>', 'where to make it, in the place of plugins/')
  .action(run(scaffold, 'newPlugin'));
local('check', 'check the configuration, and that every plugin builds and loads')
  .option('--json', 'print JSON')
  .action(run(() => import('./check.ts'), 'check'));
local(
  'compile <folder>',
  "check a plugin, install it under its folder's name, and copy the conf files that the root lacks",
)
  .option('--tenant <name>', 'the tenant that it is for')
  .option('--json', 'print JSON')
  .action(run(() => import('./compile.ts'), 'compile'));
program
  .command('openapi <document>')
  .description('turn OpenAPI 2 or 3, in YAML or JSON, into a typed client and server for a plugin')
  .option('--out <file>', 'the module to write; by default beside the document')
  .action(run(() => import('./openapi/command.ts'), 'openapi'));
local('cdr', 'list call detail records, or export them')
  .option('--tenant <name>', 'only those of this tenant')
  .option('--party <text>', 'only those whose subscriber, caller or callee has this in it')
  .option('--cause <cause>', 'only those that ended so')
  .option(
    '--since <time>',
    'only calls that began then or later, such as 2030-01-31 or 2030-01-31T12:00; in UTC unless it says otherwise',
    moment,
  )
  .option('--until <time>', 'only calls that began before then', moment)
  .option('--interim', 'interim records too')
  .addOption(new Option('--csv', 'print CSV that is safe to open in a spreadsheet').conflicts('json'))
  .option('--json', 'print JSON lines')
  .action(run(() => import('./cdr.ts'), 'cdr'));
local('move-store', "move the plugins' store from data/ into the cluster that the configuration names").action(
  run(() => import('./move-store.ts'), 'moveStore'),
);
local('serve', 'run the host until SIGINT or SIGTERM; SIGHUP reloads its configuration').action(
  run(() => import('./serve.ts'), 'serve'),
);

program.commandsGroup('With a running host:');
remote('deploy <folder>', 'upload a plugin, which goes live if it builds and starts')
  .option('--name <name>', "the plugin's name; by default its folder's")
  .option('--percent <share>', 'the share of new dialogues for the new version', share, 100)
  .action(run(manage, 'deploy'));
remote(
  'status [plugin]',
  'show every plugin and node, or one plugin with its versions; exits with 1 if a plugin is down',
)
  .option('--nodes', 'only the nodes of its cluster; exits with 1 if one is amiss')
  .option('--trunks', 'only its trunks; exits with 1 if one is down')
  .action(run(manage, 'status'));
remote('logs [plugin]', 'print the latest lines of the log')
  .option('-f, --follow', 'go on printing new lines')
  .option('-n, --lines <count>', 'how many lines to begin with', numberUpTo(1000, /^\d+$/), 100)
  .addOption(new Option('--level <level>', 'the least level to show').choices(LOG_LEVELS).default('debug'))
  .action(run(manage, 'logs'));
remote('trace [id]', 'draw a live or recent call as a ladder; by default the latest')
  .option('--list', 'list the traces')
  .option('--search <text>', 'only those with this in a userid, an address, a dialogue or an SLP')
  .option('--plugin <name>', 'only those of this plugin')
  .option('--whole', 'print each message in full')
  .addOption(new Option('--script', 'print a script that `slphost play` replays').conflicts(['list', 'whole']))
  .action(run(() => import('./trace.ts'), 'trace'));
remote('rollback <plugin>', 'end its trial, or else go back to the version before')
  .option('--to <version>', 'the stored version to go to', whole)
  .action(run(manage, 'rollback'));
remote('traffic <plugin>', 'give a stored version a share of new dialogues; at 100 it is the live one')
  .argument('<version>', 'as status lists it', whole)
  .argument('<percent>', 'from 0 to 100', percent)
  .action(run(manage, 'traffic'));
local('reload', 'make the host read its configuration and plugins again; exits with 1 if it refuses the configuration')
  .addOption(apiOption())
  .addOption(tokenOption())
  .option('--json', 'print JSON')
  .action(run(() => import('./reload.ts'), 'reload'));
local('stop', 'stop the host on this machine, as SIGTERM does, and wait for that')
  .option('--keep-calls', 'leave established calls up, for the next start to restore')
  .action(run(() => import('./stop.ts'), 'stop'));
remote('release <plugin>', 'release a plugin from quarantine').action(run(manage, 'release'));
local('play <script...>', 'run signalling scripts, and draw the exchange as a ladder')
  .option('--url <url>', "the host's WebSocket; by default as the root's configuration says")
  .option(
    '--user <userid>',
    'whom to play; once for all scripts, or once for each. By default read from the script',
    (user: string, all: string[] | undefined) => [...(all ?? []), user],
  )
  .addOption(new Option('--token <jwt>', 'to connect with').env('SLPHOST_JWT'))
  .addOption(
    new Option('--listen <host:port>', 'play a server, to which the host connects')
      .argParser(parsedBy(address))
      .conflicts(['url', 'user']),
  )
  .addOption(
    new Option('--timeout <time>', 'the longest wait of a step that names none')
      .argParser(parsedBy(duration()))
      .default(20_000, '20s'),
  )
  .option('--json', 'print JSON')
  .action(run(() => import('./play/command.ts'), 'play'));

// Exit quietly if the reader closes the pipe, as `head` does. A host outlives the reader of its log.
process.stdout.on('error', () => process.argv[2] === 'serve' || process.exit());

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode && USAGE_ERROR;
  } else if (error instanceof OperatorError || (error as NodeJS.ErrnoException).syscall) {
    console.error(`slphost: ${oneLine((error as Error).message)}`);
    process.exitCode = error instanceof OperatorError ? error.exitCode : 1;
  } else {
    throw error;
  }
}
