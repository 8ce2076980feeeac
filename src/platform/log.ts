export type LogLevel = 'error' | 'warn' | 'info' | 'debug';

/** What the server and the client need of a logger. The logger escapes control characters. */
export type Log = Record<LogLevel, (message: string) => void>;
