// A worker's sessions: who gets a new one, and who may resume.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { readBootId } from '../../platform/boot';
import type { Log } from '../../platform/log';
import { RELEASE } from '../../platform/release';
import { LIMITS } from '../../protocol/limits';
import { CONTROL, type Hello, PROTOCOL_VERSION, encodeMessage } from '../../protocol/messages';
import { featuresOnOffer } from '../../transport/compression';
import type { Connection } from '../../transport/connection';
import type { Export } from '../export/export';
import { type Device, Session, type SessionHost } from './session';

const MAX_RELEASE_LENGTH = 32;
const BUFFER_BUDGET_BYTES = 16 * 1024 * 1024;

/** Sessions are found by the token's hash, so that the time of a search says nothing about a token. */
const keyOf = (token: string): string => createHash('sha256').update(token, 'latin1').digest('base64');

/** Sleeping sessions leave half of the worker's descriptors to connected clients. */
function limitOfSleepingFiles(): number {
  const limit = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1];
  return Math.min(LIMITS.sleepingFiles, Number(limit ?? Infinity) / 2);
}

export class SessionTable implements SessionHost {
  /** Runs when a client connects or disconnects, to record when it was last seen. */
  onSeen: (session: Session) => void = () => undefined;
  private readonly sessions = new Map<string, Session>();
  private readonly features: number;
  private readonly maxSleepingFiles = limitOfSleepingFiles();
  private bufferedBytes = 0;

  constructor(
    readonly exported: Export,
    private readonly route: number,
    readonly log: Log,
    /** Changes whenever data that was not synced may have been lost. */
    private readonly bootId = readBootId(),
  ) {
    this.features = featuresOnOffer() & ~exported.lackingFeatures;
  }

  get all(): Session[] {
    return [...this.sessions.values()];
  }

  /** Returns the reason for a refusal. */
  admit(connection: Connection, hello: Hello, address: string, device?: Device): string | undefined {
    const found = this.sessions.get(keyOf(hello.token));
    const known = found?.device?.id === device?.id ? found : undefined;
    const resumed = known?.outbox.isPossible(hello.received) === true;
    // A dial that the client gave up on can arrive after the one that followed it.
    if (!resumed && known?.connection) return 'the session has been resumed on another connection';
    if (!resumed) known?.end();
    if (!resumed && !this.makeRoom())
      return `it has its limit of ${LIMITS.sessions} sessions for each worker`;
    const session = resumed ? known : new Session(this, hello.features & this.features, device);
    session.release = hello.release?.slice(0, MAX_RELEASE_LENGTH) ?? null;
    this.sessions.set(keyOf(session.token), session);
    connection.send(
      encodeMessage(CONTROL.welcome, {
        version: PROTOCOL_VERSION,
        features: session.features,
        release: RELEASE,
        token: session.token,
        route: this.route,
        resumed,
        lastRequestId: session.requests.lastId,
        ...session.mode,
        uid: process.geteuid?.() ?? 0,
        gid: process.getegid?.() ?? 0,
        bootId: this.bootId,
      }),
    );
    session.attach(connection, address, resumed ? hello.received : 0);
    this.onSeen(session);
    this.log.info(`${session.name} ${resumed ? 'resumed its session' : 'connected'}`);
    return undefined;
  }

  account(addedBytes: number): boolean {
    this.bufferedBytes += addedBytes;
    return this.bufferedBytes > BUFFER_BUDGET_BYTES;
  }

  /** Ends the sessions that have slept longest, until the rest are within the limits on files and memory. */
  onAsleep(): void {
    let [files, bytes] = [0, 0];
    for (const session of this.longestAwayFirst().reverse()) {
      if (!session.sleep.isAsleep) continue;
      files += session.handles.size;
      bytes += session.bufferedBytes;
      if (files > this.maxSleepingFiles || bytes > LIMITS.sleepingBytes) session.expire();
    }
  }

  onEnd(session: Session): void {
    this.sessions.delete(keyOf(session.token));
  }

  private longestAwayFirst(): Session[] {
    return this.all.filter(({ connection }) => !connection).sort((a, b) => a.sleep.leftAt - b.sleep.leftAt);
  }

  private makeRoom(): boolean {
    if (this.sessions.size >= LIMITS.sessions) this.longestAwayFirst()[0]?.end();
    return this.sessions.size < LIMITS.sessions;
  }
}
