"""Run each folder's example.py there, and leave what it printed beside it. One process saves importing for each."""

import functools
import io
import os
import sys
import traceback
from pathlib import Path

for folder in map(Path, sys.argv[1:]):
    os.chdir(folder)
    printed = io.StringIO()
    try:
        exec((folder / "example.py").read_text(), {"print": functools.partial(print, file=printed)})
    except Exception:
        traceback.print_exc(file=printed)
    (folder / "printed.txt").write_text(printed.getvalue())
