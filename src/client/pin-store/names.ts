// The stored names. One row holds a name in all three trees, and belongs to its directory wherever that is moved.
import { LIMITS } from '../../protocol/limits';
import { childPath } from '../../protocol/structs';
import type { Files } from './files';
import { type Side, State, type StoredName } from './records';
import type { Transactions } from './transactions';

/** The id of the mount's root. */
export const ROOT = 1;

const PAGE_NAMES = 512;
export const MAX_DEPTH = LIMITS.pathBytes / 2;
const ALL = 'SELECT dir, name, mine, base, theirs FROM names';

const NAME_AT = `${ALL} WHERE dir = ? AND name = ?`;
const NAMES_IN = `${ALL} WHERE dir = ? AND name > ? ORDER BY name LIMIT ${PAGE_NAMES}`;
const MINE = `${ALL} WHERE mine = ?1`;
const ONLY_BASE = `${ALL} INDEXED BY my_changes WHERE base = ?1 AND base != mine`;
const ONLY_THEIRS = `${ALL} INDEXED BY their_changes WHERE theirs = ?1 AND theirs != base`;

/** A name is in the index of `base` or `theirs` only where that differs from the tree before it. */
const NAMES_OF = {
  mine: MINE,
  base: `${MINE} AND base = ?1 UNION ALL ${ONLY_BASE}`,
  theirs: `${ONLY_THEIRS} UNION ALL ${MINE} AND base = ?1 AND theirs = ?1 UNION ALL ${ONLY_BASE} AND theirs = ?1`,
  any: `${MINE} UNION ALL ${ONLY_BASE} UNION ALL ${ONLY_THEIRS}`,
};

/** Picks from this client's changes. A `structural` one may have to be made before any file is sent. */
const KINDS_OF_CHANGE = {
  any: 'true',
  added: 'mine != 0',
  removed: 'mine = 0',
  structural: `mine != 0 AND (base != 0 OR (SELECT size < 0 OR NOT state & ${State.edited} FROM files WHERE id = mine))`,
};

type Row = [dir: number, name: string, mine: number, base: number, theirs: number];

const nameOf = ([dir, name, mine, base, theirs]: Row): StoredName => ({ dir, name, mine, base, theirs });

export class Names {
  constructor(
    private readonly transactions: Transactions,
    private readonly files: Files,
  ) {}

  at(dir: number, name: string): StoredName {
    const row = this.transactions.state.get<Row>(NAME_AT, dir, name);
    return nameOf(row ?? [dir, name, 0, 0, 0]);
  }

  /** `before` must be the name as it is stored. Returns it as it is afterwards. */
  set(before: StoredName, sides: Partial<Record<Side, number>>): StoredName {
    const { state } = this.transactions;
    const { dir, name } = before;
    const { mine = before.mine, base = before.base, theirs = before.theirs } = sides;
    if (mine === before.mine && base === before.base && theirs === before.theirs) return before;
    if (mine + base + theirs === 0) state.run('DELETE FROM names WHERE dir = ? AND name = ?', dir, name);
    else state.run('REPLACE INTO names VALUES (?, ?, ?, ?, ?)', dir, name, mine, base, theirs);
    const [old, now] = [
      [before.mine, before.base, before.theirs],
      [mine, base, theirs],
    ];
    for (const id of new Set([...old, ...now])) {
      const isNamed = now.includes(id);
      const file = isNamed === old.includes(id) ? undefined : this.files.find(id);
      if (file && isNamed && file.state & State.unnamed) this.files.save(file, 0, State.unnamed);
      else if (file && !isNamed && !this.isNamed(id)) this.files.save(file, State.unnamed);
    }
    return { dir, name, mine, base, theirs };
  }

  /** The names after `after` in the directory, in order. They may change between two of them. */
  *in(dir: number, after = ''): Generator<StoredName> {
    for (let page: Row[] | undefined; !page || page.length === PAGE_NAMES;) {
      page = this.transactions.state.all<Row>(NAMES_IN, dir, page?.at(-1)?.[1] ?? after);
      for (const row of page) yield nameOf(row);
    }
  }

  isEmpty(dir: number, side: Side): boolean {
    return !this.transactions.state.get(`SELECT 1 FROM names WHERE dir = ? AND ${side} != 0 LIMIT 1`, dir);
  }

  /** The names that lead to the file in that tree. */
  of(file: number, side: Side): StoredName[] {
    return this.transactions.state.all<Row>(NAMES_OF[side], file).map(nameOf);
  }

  isNamed(file: number): boolean {
    return this.transactions.state.get(NAMES_OF.any, file) !== undefined;
  }

  /** The names at which one side differs from the base. They may change between two of them. */
  *changedBy(side: 'mine' | 'theirs', only: keyof typeof KINDS_OF_CHANGE = 'any'): Generator<StoredName> {
    const [index, key] =
      side === 'mine' ? (['my_changes', 'base'] as const) : (['their_changes', 'theirs'] as const);
    const sql = `${ALL} INDEXED BY ${index} WHERE ${side === 'mine' ? 'base != mine' : 'theirs != base'}
      AND (${KINDS_OF_CHANGE[only]}) AND (${key}, dir, name) > (?, ?, ?) ORDER BY ${key}, dir, name LIMIT ${PAGE_NAMES}`;
    for (let page: StoredName[] | undefined; !page || page.length === PAGE_NAMES;) {
      const last = page?.at(-1);
      page = this.transactions.state
        .all<Row>(sql, last?.[key] ?? -1, last?.dir ?? 0, last?.name ?? '')
        .map(nameOf);
      for (const { dir, name } of page) {
        const now = this.at(dir, name);
        if (now[side] !== now.base) yield now;
      }
    }
  }

  hasChanges(side: 'mine' | 'theirs'): boolean {
    const where = side === 'mine' ? 'my_changes WHERE base != mine' : 'their_changes WHERE theirs != base';
    return this.transactions.state.get(`SELECT 1 FROM names INDEXED BY ${where} LIMIT 1`) !== undefined;
  }

  /** The names on the way from the root to the file. Undefined if that tree has no such way. */
  wayTo(file: number, side: Side): StoredName[] | undefined {
    if (file === ROOT) return [];
    for (const last of this.of(file, side)) {
      const way = [last];
      let name: StoredName | undefined = last;
      while (name && name.dir !== ROOT && way.length < MAX_DEPTH) {
        [name] = this.of(name.dir, side);
        if (name) way.push(name);
      }
      if (name?.dir === ROOT) return way.reverse();
    }
    return undefined;
  }

  /** From the mount's root. */
  pathOf(file: number, side: Side): string | undefined {
    return this.wayTo(file, side)?.reduce((path, { name }) => childPath(path, name), '');
  }
}
