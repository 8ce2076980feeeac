"""One of the programs of faults.test.mjs. Usage: load.py KIND CLIENT STOP_FILE, in the mount.

It repeats a round until one succeeds while STOP_FILE exists. It prints a line of JSON for each: what it was told is
done, or its error.
"""
import fcntl, json, os, sqlite3, subprocess, sys, time

kind, client, stop_file = sys.argv[1:]
MOST_ROUNDS = 100_000


def write(path, flags, data):
    fd = os.open(path, os.O_WRONLY | flags, 0o644)
    try:
        assert os.write(fd, data) == len(data)
    finally:
        os.close(fd)


def files(number):
    """Each call fails if it is made twice, and the append would show twice."""
    line = f'{client} {number}\n'.encode()
    directory = f'files/{client}/{number}'
    os.mkdir(directory)
    write(f'{directory}/draft', os.O_CREAT | os.O_EXCL, line * 20_000)
    # In this order no outage sees two names of the file go, which GlusterFS heals wrongly: see healing.test.mjs.
    os.rename(f'{directory}/draft', f'{directory}/final')
    os.link(f'{directory}/final', f'{directory}/spare')
    os.unlink(f'{directory}/spare')
    write(f'files/{client}/log', os.O_APPEND, line)
    # A write that came late would put an older number here.
    write(f'files/{client}/latest', 0, f'{number:10}'.encode())
    with open(f'files/{client}/latest') as latest:
        assert int(latest.read()) == number


def counter(number):
    """Two holders of the lock at once would both get the same value."""
    fd = os.open('counter', os.O_RDWR)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX)
        value = int(os.pread(fd, 10, 0)) + 1
        time.sleep(0.02)
        os.pwrite(fd, f'{value:10}'.encode(), 0)
        os.fsync(fd)
        return value
    finally:
        os.close(fd)


def sqlite(number):
    db = sqlite3.connect('db/shared.sqlite', timeout=60, isolation_level=None)
    try:
        db.execute('BEGIN IMMEDIATE')
        db.execute('UPDATE total SET n = n + 1')
        db.execute('INSERT INTO rounds VALUES (?, ?, randomblob(3000))', (client, number))
        db.execute('COMMIT')
    finally:
        db.close()


def git(number):
    """After a failure it removes git's own stale locks, as git's message asks."""
    script = f'''
        cd git/{client}
        trap 'find .git ../shared.git/refs/heads -name "*.lock" \\( -path ".git/*" -o -name "{client}.lock" \\) -delete' ERR
        echo {number} > {number % 5}.txt
        git add -A
        git -c maintenance.auto=false commit -qm {number}
        git push -q ../shared.git HEAD:refs/heads/{client}
        git rev-parse HEAD'''
    done = subprocess.run(['bash', '-ec', script], capture_output=True, text=True)
    if done.returncode != 0:
        raise OSError(done.stderr)
    return done.stdout.strip()


for number in range(1, MOST_ROUNDS):
    try:
        report = {'number': number, 'result': globals()[kind](number)}
    # SQLite calls a database malformed when a read fails, as after a lost lock. The test checks it at the end.
    except (OSError, sqlite3.DatabaseError) as error:
        report = {'number': number, 'error': str(error)}
    print(json.dumps(report), flush=True)
    if 'error' not in report and os.path.exists(stop_file):
        break
    time.sleep(0 if kind == 'git' else 2)
