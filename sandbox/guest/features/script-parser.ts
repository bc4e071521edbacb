/**
 *     file       = { [header] "featurescript" name block }
 *     block      = "{" { statement } "}"
 *     statement  = ("run" | "runcritical") name { name string } | "return" | if
 *     if         = "if" condition block [ "else" (if | block) ]
 *     condition  = term { "or" term }
 *     term       = factor { "and" factor }
 *     factor     = "not" factor | "(" condition ")" | path
 */
import { mistakeAt, tokenise, type Token } from './script-tokens.ts';

export type Condition =
  { kind: 'path'; token: Token } | { kind: 'not'; operand: Condition } | { kind: 'and' | 'or'; operands: Condition[] };

export type Statement =
  | { kind: 'run'; feature: Token; isCritical: boolean; parameters: [name: Token, value: Token][] }
  | { kind: 'if'; condition: Condition; then: Statement[]; otherwise: Statement[] }
  | { kind: 'return' };

interface ParsedScript {
  name: Token;
  /** The lines before the script that name its execution points. */
  headers: Token[];
  body: Statement[];
}

const KEYWORDS = ['featurescript', 'run', 'runcritical', 'return', 'if', 'else', 'not', 'and', 'or'];
const MAX_DEPTH = 64;

/** Checks the syntax alone. `file` is for the error, which has the line and the column. */
export function parseScripts(source: string, file: string): ParsedScript[] {
  return new Parser(tokenise(source, file)).file();
}

class Parser {
  readonly #tokens: Token[];
  #at = 0;
  #depth = 0;

  constructor(tokens: Token[]) {
    this.#tokens = tokens;
  }

  file(): ParsedScript[] {
    const scripts: ParsedScript[] = [];
    while (this.#peek().kind !== 'end') {
      const headers: Token[] = [];
      while (
        this.#peek().kind === 'header' ||
        (this.#isName() && headers.length < MAX_DEPTH && /_|^Sip/.test(this.#peek().text))
      )
        headers.push(this.#next());
      this.#expect('featurescript');
      scripts.push({ headers, name: this.#name("the script's name"), body: this.#block() });
    }
    return scripts;
  }

  #block(): Statement[] {
    this.#expect('{');
    const statements: Statement[] = [];
    while (!this.#accept('}')) statements.push(this.#nested(() => this.#statement()));
    return statements;
  }

  #statement(): Statement {
    if (this.#accept('return')) return { kind: 'return' };
    if (this.#accept('if')) {
      const [condition, then] = [this.#condition(), this.#block()];
      if (!this.#accept('else')) return { kind: 'if', condition, then, otherwise: [] };
      const otherwise = this.#is('if') ? [this.#nested(() => this.#statement())] : this.#block();
      return { kind: 'if', condition, then, otherwise };
    }
    const isCritical = this.#accept('runcritical');
    if (!isCritical && !this.#accept('run')) throw this.#unexpected('run, runcritical, if, return or }');
    const feature = this.#name("a feature's name");
    const parameters: [Token, Token][] = [];
    while (this.#isName()) {
      const name = this.#next();
      if (this.#peek().kind !== 'string')
        throw mistakeAt(name, `${name.text} is no statement, and as a parameter it needs a value in quotes`);
      parameters.push([name, this.#next()]);
    }
    return { kind: 'run', feature, isCritical, parameters };
  }

  #condition(): Condition {
    return this.#series('or', () => this.#series('and', () => this.#factor()));
  }

  #series(kind: 'and' | 'or', operand: () => Condition): Condition {
    const operands = [operand()];
    while (this.#accept(kind)) operands.push(operand());
    return operands.length > 1 ? { kind, operands } : (operands[0] as Condition);
  }

  #factor(): Condition {
    if (this.#accept('not')) return { kind: 'not', operand: this.#nested(() => this.#factor()) };
    if (!this.#accept('(')) return { kind: 'path', token: this.#name('a condition, such as session.CallEstablished') };
    const inner = this.#nested(() => this.#condition());
    this.#expect(')');
    return inner;
  }

  #nested<Part>(parse: () => Part): Part {
    if (++this.#depth > MAX_DEPTH) throw mistakeAt(this.#peek(), `a script may nest ${MAX_DEPTH} deep`);
    const part = parse();
    this.#depth--;
    return part;
  }

  #peek(): Token {
    return this.#tokens[this.#at] as Token;
  }

  #next(): Token {
    return this.#tokens[this.#at++] as Token;
  }

  #is(text: string): boolean {
    const { kind, text: found } = this.#peek();
    return found === text && (kind === 'word' || kind === 'mark');
  }

  #isName(): boolean {
    return this.#peek().kind === 'word' && !KEYWORDS.includes(this.#peek().text);
  }

  #accept(text: string): boolean {
    return this.#is(text) && Boolean(this.#next());
  }

  #expect(text: string): void {
    if (!this.#accept(text)) throw this.#unexpected(text);
  }

  #name(what: string): Token {
    if (!this.#isName()) throw this.#unexpected(what);
    return this.#next();
  }

  #unexpected(wanted: string): Error {
    const token = this.#peek();
    return mistakeAt(
      token,
      `expected ${wanted}, and found ${token.kind === 'string' ? JSON.stringify(token.text) : token.text}`,
    );
  }
}
