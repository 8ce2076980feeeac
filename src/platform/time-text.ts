// Times as text. Nothing here needs a locale, which a small build of Node lacks.

export const isoTime = (ms: number): string => new Date(ms).toISOString();

/** As in `2026-03-01 18:15:02`, in this machine's time zone. */
export function localTime(when: number | string): string {
  const date = new Date(when);
  const shifted = new Date(date.getTime() - date.getTimezoneOffset() * 60_000);
  return Number.isNaN(shifted.getTime())
    ? 'an unknown time'
    : shifted.toISOString().slice(0, 19).replace('T', ' ');
}
