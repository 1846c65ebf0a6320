"""Wall time and peak resident memory of a command and its children: python benchmarks/resources.py COMMAND..."""

import sys
import time
from contextlib import suppress

import psutil

if __name__ == "__main__":
    start, process = time.perf_counter(), psutil.Popen(sys.argv[1:])
    together = alone = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [each.memory_info().rss for each in (process, *process.children(recursive=True))]
            together, alone = max(together, sum(sizes)), max(alone, *sizes)
        time.sleep(0.25)
    seconds = time.perf_counter() - start
    print(f"{seconds:.0f} s; peak memory {together / 1e9:.2f} GB in all, {alone / 1e9:.2f} GB in one process")
    sys.exit(process.returncode)
