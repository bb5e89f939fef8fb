"""The five papers' studies together, P4 aside, and how long they take. Delete `experiments/runs` first to time them.

Two parts run at a time, because a part that is compiling uses only one core.
"""

from __future__ import annotations

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PARTS = [
    ("reliability.py", "akmcs"),
    ("marzat.py",),
    ("rehman.py", "table2", "table3"),
    ("le_riche.py", "michalewicz"),
    ("reliability.py", "design"),
]


def run(part):
    script, *arguments = part
    command = [sys.executable, Path(__file__).parent / script, *arguments]
    print(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout, flush=True)


if __name__ == "__main__":
    start = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, PARTS))
    print(f"In all: {(time.perf_counter() - start) / 60:.1f} minutes")
