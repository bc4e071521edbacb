import { confError } from './conf.ts';

export interface Token {
  kind: 'word' | 'string' | 'header' | 'mark' | 'end';
  text: string;
  /** `file:line:column` */
  place: string;
}

export const mistakeAt = ({ place }: Pick<Token, 'place'>, problem: string): Error => confError(`${place}: ${problem}`);

/** In a script, `...` marks omitted statements, so it is skipped like a comment. */
const PATTERNS: [Token['kind'] | 'skipped', RegExp][] = [
  ['skipped', /\s+|\/\/.*|#.*|\/\*[^]*?\*\/|\.\.\./y],
  ['header', /\w+:[^\s{}]*/y],
  ['word', /[A-Za-z_]\w*(?:\.\w+)*/y],
  ['string', /"(?:[^"\\\n]|\\.)*"/y],
  ['mark', /[{}()]/y],
];

export function tokenise(source: string, file: string): Token[] {
  const text = source.replace(/\r\n?/g, '\n');
  const tokens: Token[] = [];
  let line = 1;
  let lineStart = 0;
  for (let at = 0; ;) {
    const place = `${file}:${line}:${at - lineStart + 1}`;
    if (at === text.length) return [...tokens, { kind: 'end', text: 'the end of the file', place }];
    const [kind, pattern] = PATTERNS.find(([, each]) => ((each.lastIndex = at), each.test(text))) ?? [];
    if (!kind || !pattern) throw mistakeAt({ place }, strayAt(text, at));
    const found = text.slice(at, pattern.lastIndex);
    if (kind !== 'skipped')
      tokens.push({ kind, text: kind === 'string' ? found.slice(1, -1).replace(/\\(.)/g, '$1') : found, place });
    line += found.split('\n').length - 1;
    if (found.includes('\n')) lineStart = at + found.lastIndexOf('\n') + 1;
    at += found.length;
  }
}

function strayAt(text: string, at: number): string {
  if (text[at] === '"') return 'this string has no closing quote on its line';
  if (text.startsWith('/*', at)) return 'this comment is never closed';
  const character = String.fromCodePoint(text.codePointAt(at) ?? 0);
  return `${JSON.stringify(character)} has no meaning here${/[“”'‘’]/.test(character) ? '; strings take plain double quotes' : ''}`;
}
