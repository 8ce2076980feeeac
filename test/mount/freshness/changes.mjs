// Each kind of change that a mount must come to show, as a shell command on one small tree.
export const MAKE_TREE = `
  mkdir -p dir/sub other
  printf old > file; printf second > second; printf inner > dir/sub/inner; ln -s file link
  touch -d 2001-01-01 file`;

/** Names to look up before and after, most of which are missing on one side of some change. */
export const PROBES = ['file', 'new', 'dir/sub/inner', 'dir/sub/new', 'new/sub/inner', 'other/file'];

export const CHANGES = {
  'contents of the same size': 'printf new 1<> file',
  'contents of the same size and time': 'printf new 1<> file; touch -d 2001-01-01 file',
  'a longer file': 'printf more >> file',
  'a shorter file': 'truncate -s 1 file',
  'a mode': 'chmod 600 file',
  'a time': 'touch -d 2002-02-02 file',
  "a directory's mode": 'chmod 700 dir/sub',
  'a new file': 'printf new > new',
  'a new file deep down': 'printf new > dir/sub/new',
  'a new tree': 'cp -r dir new',
  'a removed file': 'rm file',
  'a removed tree': 'rm -r dir',
  'a renamed file': 'mv file new',
  'a file moved to another directory': 'mv file other/',
  'a renamed directory': 'mv dir new',
  'a change beneath a renamed directory': 'mv dir new; printf later 1<> new/sub/inner',
  'a file saved by rename': 'printf new > saved; touch -d 2001-01-01 saved; mv saved file',
  'a file removed and made again': 'rm file; printf new > file; touch -d 2001-01-01 file',
  'two files swapped': 'mv file swap; mv second file; mv swap second',
  'a directory removed and made again': 'rm -r dir; mkdir -p dir/sub; printf other > dir/sub/new',
  'a file replaced by a directory': 'rm file; mkdir file',
  'a symlink pointed elsewhere': 'ln -sfn dir link',
  'a new hard link': 'ln file new',
};
