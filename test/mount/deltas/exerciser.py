"""Random writes, truncations, mappings, holes and reads of one large file, checked against a copy in memory, after fsx.

Most of its writes are shifted parts of earlier contents, which is what travels as a sketch. Now and then the server's
side takes a turn, under a lock.  Usage: exerciser.py FILE_ON_MOUNT FILE_ON_SERVER SEED STEPS
"""
import ctypes, fcntl, mmap, os, random, sys

here, there, seed, steps = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
MOST = 5 << 20
PUNCH_HOLE = 3
rng = random.Random(seed)
libc = ctypes.CDLL(None)
with open(there, "rb") as file:
    model = bytearray(file.read())
earlier = bytes(model)
fd = os.open(here, os.O_RDWR)


def some_range(size):
    start = rng.randrange(size + 1)
    return start, min(rng.randrange(1, rng.choice([100, 40_000, 2_000_000])), size - start)


def some_data(length):
    start = rng.randrange(len(earlier) - length + 1)
    return earlier[start : start + length] if rng.random() < 0.85 else rng.randbytes(min(length, 100_000))


def resize(size):
    model[size:] = b""
    model.extend(bytes(size - len(model)))


def write_at(target, start, data):
    piece = rng.choice([4096, 65_536, 100_003, 1 << 20])
    for at in range(0, len(data), piece):
        assert os.pwrite(target, data[at : at + piece], start + at) == len(data[at : at + piece])
    if data:
        resize(max(len(model), start + len(data)))
        model[start : start + len(data)] = data


def write(target=fd):
    start, length = some_range(MOST)
    write_at(target, start, some_data(length))


def rewrite(target=fd):
    start, length = some_range(len(model))
    data = bytes(model[:start] + some_data(rng.randrange(3000)) + model[start + length // 20 :])[:MOST]
    os.ftruncate(target, 0)
    resize(0)
    write_at(target, 0, data if len(data) > 1 << 20 else earlier)


def truncate():
    resize(rng.randrange(MOST // 2, MOST))
    os.ftruncate(fd, len(model))


def punch():
    start, length = some_range(len(model))
    length = min(length, 200_000)
    if length:
        assert libc.fallocate64(fd, PUNCH_HOLE, ctypes.c_int64(start), ctypes.c_int64(length)) == 0
        model[start : start + length] = bytes(length)


def map_write():
    start, length = some_range(len(model))
    data = some_data(min(length, 300_000))
    with mmap.mmap(fd, len(model)) as mapping:
        mapping[start : start + len(data)] = model[start : start + len(data)] = data
        mapping.flush()


def map_read():
    start, length = some_range(len(model))
    with mmap.mmap(fd, len(model)) as mapping:
        assert mapping[start : start + length] == model[start : start + length]


def read(start=None, length=None):
    if start is None:
        start, length = some_range(len(model))
    assert os.fstat(fd).st_size == len(model)
    assert os.pread(fd, length, start) == model[start : start + length]


def on_server():
    os.fsync(fd)
    with open(there, "r+b") as file:
        assert file.read() == model
        rng.choice([write, rewrite])(file.fileno())
    fcntl.flock(fd, fcntl.LOCK_EX)
    for start in range(0, len(model), 1 << 18):
        read(start, 1 << 18)
    fcntl.flock(fd, fcntl.LOCK_UN)


for step in range(steps):
    operation = rng.choice([write, write, rewrite, rewrite, truncate, punch, map_write, map_read, read, read, on_server])
    print(step, operation.__name__, len(model), file=sys.stderr)
    operation()
on_server()
