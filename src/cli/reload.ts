import { join } from 'node:path';
import { askToReload } from '../api/control-socket.ts';
import type { ReloadReport } from '../api/routes/shapes.ts';
import { DATA_FOLDER, readHolder } from '../base/data-folder.ts';
import { oneLine } from '../base/log/terminal.ts';
import { report } from './output.ts';
import { Remote, type RemoteOptions } from './remote.ts';

export async function reload(options: RemoteOptions): Promise<void> {
  const holder = options.api === undefined ? await readHolder(join(options.root, DATA_FOLDER)) : undefined;
  const outcome =
    (holder?.control && (await askToReload(holder.control))) ??
    (await (await Remote.from(options)).json<ReloadReport>('POST', '/reload'));
  report(options.json, outcome, ({ error, warnings, plugins }) =>
    [
      error === undefined ? 'the configuration is reloaded' : `the configuration stays as it was: ${error}`,
      ...warnings.map((warning) => `warning: ${warning}`),
      ...plugins.map(({ tenant, name, problem }) => `plugin ${tenant}/${name}: ${problem}`),
    ]
      .map(oneLine)
      .join('\n'),
  );
  if (!outcome.isTaken) process.exitCode = 1;
}
