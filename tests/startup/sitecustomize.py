"""Runs in each process that a test starts, where collecting garbage would double the time to start and exit."""

import atexit
import gc

gc.set_threshold(1_000_000)
atexit.register(gc.freeze)
