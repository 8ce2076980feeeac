const IN_FLIGHT = 16;

/** Works on a few items at a time, so that programs' own requests get their turn. */
export async function forEachFew<T>(items: T[], work: (item: T) => Promise<void>): Promise<void> {
  const left = items.values();
  const workThrough = async (): Promise<void> => {
    for (const item of left) await work(item);
  };
  await Promise.all(Array.from({ length: Math.min(IN_FLIGHT, items.length) }, workThrough));
}
