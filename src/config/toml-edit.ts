// Changes values in the text of a TOML file, and leaves its comments and layout alone. The parser keeps no
// positions, so it is asked where each statement ends and where each comment begins.
import { isDeepStrictEqual } from 'node:util';
import { parse, stringify } from 'smol-toml';
import { decodeText } from './text-encoding';
import type { Table } from './toml-file';

/** Whole lines: a setting, a section's header, a comment or a blank. */
interface Statement {
  text: string;
  /** The setting that it gives, or is a part of. */
  key: string | undefined;
  isInSection: boolean;
}

const linesOf = (text: string): string[] => text.split(/(?<=\n)/);

function tryParsing(text: string): Table | undefined {
  try {
    return parse(text);
  } catch {
    return undefined;
  }
}

function statementsOf(whole: string): Statement[] {
  const statements: Statement[] = [];
  let text = '';
  let section: string | undefined;
  for (const line of linesOf(whole)) {
    const table = tryParsing((text += line));
    if (!table) continue;
    const [key] = Object.keys(table);
    if (text.trimStart().startsWith('[')) section = key;
    statements.push({ text, key: key && (section ?? key), isInSection: section !== undefined });
    text = '';
  }
  return statements;
}

/** For each line: its comment with the space before it, or ''. A `#` begins one if the value does without the rest. */
function commentsIn({ text }: Statement): string[] {
  const lines = linesOf(text);
  return lines.map((line, at) => {
    const isComment = ({ index }: { index: number }): boolean =>
      isDeepStrictEqual(tryParsing(lines.with(at, `${line.slice(0, index)}\n`).join('')), tryParsing(text));
    const start = [...line.matchAll(/[ \t]*#/g)].find(isComment)?.index;
    return start === undefined ? '' : line.slice(start).replace(/\r?\n$/, '');
  });
}

/** `line` is the new setting. Without one, the key is removed. */
function withSetting(whole: string, key: string, line: string | undefined, newline: string): string {
  const statements = statementsOf(whole);
  const isExample = ({ text }: Statement): boolean => new RegExp(`^#${key} *=`).test(text);
  const texts = statements.map((statement) => {
    if (statement.key !== key) return statement.text;
    const comments = commentsIn(statement);
    const kept = statement.isInSection ? undefined : line;
    if (kept === undefined && !statements.some(isExample))
      return linesOf(statement.text).reduce((all, each) => `${all}#${each}`, '');
    const last = kept === undefined ? [] : [kept + (comments.pop() ?? '')];
    return [...comments.filter(Boolean).map((each) => each.trimStart()), ...last]
      .map((each) => each + newline)
      .join('');
  });
  const top = statements.filter(({ isInSection }) => !isInSection);
  if (line !== undefined && !top.some((statement) => statement.key === key))
    texts.splice(top.findIndex(isExample) + 1 || top.length, 0, line + newline);
  return texts.join('');
}

/** The content must be valid TOML, in any encoding that `decodeText` reads. An undefined value removes its key. */
export function withValues(content: Buffer, values: Table): Buffer {
  // Bytes are held one to a character, so that comments in a legacy code page stay as they are.
  const asItIs = content.toString('latin1');
  let text = tryParsing(asItIs) ? asItIs : Buffer.from(decodeText(content)).toString('latin1');
  const newline = text.includes('\r\n') ? '\r\n' : '\n';
  if (text !== '' && !text.endsWith('\n')) text += newline;
  for (const [key, value] of Object.entries(values)) {
    const line = value === undefined ? undefined : Buffer.from(stringify({ [key]: value }).trim());
    text = withSetting(text, key, line?.toString('latin1'), newline);
  }
  return Buffer.from(text, 'latin1');
}
