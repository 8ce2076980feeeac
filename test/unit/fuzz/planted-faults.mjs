// Readers with the faults that the fuzzer must catch. Each reads a 32-bit length, and then a word.
const SAMPLE = Buffer.from('\x04\0\0\0word', 'latin1');

const reading = (read) => () => ({
  samples: [SAMPLE],
  check: (input) => (input.length < 4 ? 'short' : read(input.readUInt32LE(0), input.subarray(4))),
});

export const sound = reading((length, body) => (length === body.length ? 'whole' : 'damaged'));

export const throws = reading((length, body) => body.readUInt8(length - 1));

export const spins = reading((length) => {
  while (length !== 4);
});

export const neverAnswers = reading((length) => length === 4 || new Promise(() => {}));

export const fillsHeap = reading((length) => {
  for (const kept = []; length !== 4;) kept.push(Array(100_000).fill(length));
});

export const fillsBuffers = reading((length) => {
  for (const kept = []; length !== 4;) kept.push(Buffer.alloc(2 ** 22));
});

export const hidesHugeBuffer = reading((length) => {
  try {
    return Buffer.allocUnsafe(length).length === 4 ? 'whole' : 'damaged';
  } catch {
    return 'damaged';
  }
});
