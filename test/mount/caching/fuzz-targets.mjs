import assert from 'node:assert/strict';
import { decodeRecord, encodeRecord } from '../../../dist/client/disk-cache/record.js';
import { decodeTable, encodeTable } from '../../../dist/server/disk/disk-table.js';

export function block({ random }) {
  const key = 'ab'.repeat(16);
  const blocks = [1, 300, 5000].map((size) => ({ data: random.bytes(size), stamp: `?${size}:1:2:3:4` }));
  return {
    samples: blocks.map((each) => encodeRecord(key, each)),
    check(input, { intact }) {
      const found = decodeRecord(key, input);
      if (!found && !intact) return 'damaged';
      assert.ok(blocks.some(({ data, stamp }) => data.equals(found.data) && stamp === found.stamp));
      return 'whole';
    },
  };
}

export function diskTable() {
  const disks = [
    { number: 2049, device: 2065, id: '0123456789abcdef', place: '1:/srv/a disk\n\xff' },
    { number: 600_000, device: 2049, id: '', place: '1:/srv/xfs' },
    { number: 47, device: 47, id: '', place: '' },
  ];
  const linesOf = (table) => table.map((disk) => encodeTable([disk]).trimEnd()).sort();
  return {
    samples: [Buffer.from(encodeTable(disks))],
    check(input, { intact }) {
      const { table, isDamaged } = decodeTable(input);
      assert.deepEqual(
        linesOf(table),
        linesOf(disks).filter((line) => input.includes(line)),
      );
      if (intact) assert.deepEqual({ table, isDamaged }, { table: disks, isDamaged: false });
      return isDamaged ? 'damaged' : 'whole';
    },
  };
}
