export type Row = Record<string, string | number>;

/** The result of one of gortc's routes: tables by name, or the outcome of a change. */
export type Report = { tables: Record<string, Table> } | { status: number; message: string };

export interface Table {
  columns: string[];
  rows: Row[];
  /** How many rows there are, if not all are shown. */
  total?: number;
}

const RULE = '-'.repeat(60);

/** Escapes control characters, so that a client's text cannot add a column or a row. */
const cell = (value: Row[string] = ''): string =>
  String(value).replace(/[\p{C}\u2028\u2029]/gu, (control) => `\\u{${control.codePointAt(0)?.toString(16)}}`);

/** Laid out as gortc does it. */
export function asText(report: Report): string {
  if ('message' in report) return `${cell(report.message)}\n`;
  const tables = Object.values(report.tables).map(({ columns, rows, total = 0 }) => {
    const lines = rows.map((row) =>
      columns
        .map((column) => cell(row[column]))
        .join('\t')
        .trimEnd(),
    );
    const more = total > rows.length ? [`and ${total - rows.length} more`] : [];
    return [columns.join('\t\t'), RULE, ...lines, RULE, ...more, ''].join('\n');
  });
  return tables.join('\n');
}

export function asJson(report: Report): string {
  if ('message' in report) return JSON.stringify({ code: report.status === 200 ? 0 : 4, msg: report.message });
  const tables = Object.entries(report.tables);
  return JSON.stringify({
    code: 0,
    msg: 'OK',
    ...Object.fromEntries(tables.map(([name, { rows }]) => [name, rows])),
    totals: Object.fromEntries(tables.map(([name, { rows, total }]) => [name, total ?? rows.length])),
  });
}
