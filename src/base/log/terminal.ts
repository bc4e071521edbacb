import { styleText } from 'node:util';

const COLOURS: Record<string, 'gray' | 'green' | 'yellow' | 'red'> = { debug: 'gray', info: 'green', warn: 'yellow' };

/** Escapes control characters, so that untrusted text can neither move the cursor nor forge a log line. */
function inert(text: string): string {
  return text
    .replace(
      /[^\P{Cc}\n\t]|[\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu,
      (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`,
    )
    .replaceAll('\n', '\n    ');
}

export const oneLine = (text: string): string => inert(text.replace(/[\n\t]/g, ' '));

/** The text on one line of at most `width` characters. */
export function fitted(text: string, width: number): string {
  const line = oneLine(text);
  return line.length > width ? `${line.slice(0, width - 1)}…` : line;
}

/** Turns one JSON line of the log into one for people. */
export function forTerminal(line: string): string {
  const { time, level, msg, stack, ...fields } = JSON.parse(line) as {
    time: string;
    level: string;
    msg?: string;
    stack?: string;
  };
  const details = Object.entries(fields).map(
    ([name, value]) => `${name}=${typeof value === 'string' ? value : JSON.stringify(value)}`,
  );
  const frames = stack?.split('\n').filter((text) => text.startsWith('    at ')) ?? [];
  const head = [
    styleText('gray', new Date(time).toLocaleTimeString('en-GB')),
    styleText(COLOURS[level] ?? 'red', level.toUpperCase().padEnd(5)),
    inert(msg ?? ''),
    styleText('gray', inert(details.join(' '))),
  ];
  return `${[head.join(' ').trimEnd(), ...frames.map(inert)].join('\n')}\n`;
}
