import { Limiter } from '../../platform/limiter';

const IN_FLIGHT = 16;

/** Works on a few items at a time, so that programs' own requests get their turn. */
export async function forEachFew<T>(items: T[], work: (item: T) => Promise<void>): Promise<void> {
  const limiter = new Limiter(IN_FLIGHT);
  await Promise.all(items.map((item) => limiter.run(() => work(item))));
}
