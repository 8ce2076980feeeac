// The helper's process. It ends when its client does, since nothing else keeps it alive.
import { findWatches } from './find-watches';
import type { Answer, Order } from './orders';
import { runCommands } from './run-commands';

function carryOut(order: Order): Answer {
  const before = process.cpuUsage();
  try {
    if (order.task === 'runCommands') runCommands(order);
    const found = order.task === 'findWatches' ? findWatches(order.device) : { inodes: [], hidden: [] };
    const { user, system } = process.cpuUsage(before);
    return { ...found, processorMs: (user + system) / 1000 };
  } catch (error) {
    return { problem: (error as Error).message };
  }
}

process.title = 'netfs: watch events';
process.on('message', (order: Order) => process.send?.(carryOut(order), () => undefined));
