"""Whole commands, as multiples of `import torch` in the same run: python benchmarks/start_up.py DATASET."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROUNDS = 5

if __name__ == "__main__":
    scripts, dataset = Path(sys.executable).parent, Path(sys.argv[1]).absolute()
    commands = {
        "import torch": [sys.executable, "-c", "import torch"],
        "one design": [scripts / "thzjrc-design", "channel=h.npy", "targets=[[60,70]]", "overwrite=true"],
        "an inspection": [scripts / "thzjrc-inspect", dataset],
        "a missing dataset": [scripts / "thzjrc-train", "data.path=lost"],
        "a missing channel": [scripts / "thzjrc-design", "channel=lost.npy"],
    }
    seconds = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/h.npy", np.random.default_rng(0).normal(size=(81, 1024, 2)) @ [1, 1j])
        for _ in range(ROUNDS):
            for name, command in commands.items():
                start = time.perf_counter()
                status = subprocess.run(command, cwd=folder, capture_output=True).returncode
                seconds[name].append(time.perf_counter() - start)
                assert status == name.startswith("a missing"), name
    for name, own in seconds.items():
        print(f"{name:20} {min(own):5.2f} s, {min(own) / min(seconds['import torch']):.2f} times import torch")
