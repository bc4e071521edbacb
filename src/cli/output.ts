import { fitted } from '../base/log/terminal.ts';

const MAX_CELL_WIDTH = 60;

export const print = (text: string): void => void process.stdout.write(`${text}\n`);

/** Prints the value as JSON with `--json`, and else as `forPeople` formats it. */
export function report<Value>(json: boolean | undefined, value: Value, forPeople: (value: Value) => string): void {
  print(json ? JSON.stringify(value) : forPeople(value));
}

/** Lines up the columns. Cells are shortened and stripped of anything that could disturb the terminal. */
export function columns(rows: (string | number | undefined)[][]): string {
  const cells = rows.map((row) => row.map((cell = '') => fitted(String(cell), MAX_CELL_WIDTH)));
  const widthOf = (column: number): number => Math.max(...cells.map((row) => row[column]?.length ?? 0));
  return cells
    .map((row) =>
      row
        .map((text, column) => text.padEnd(widthOf(column)))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}
