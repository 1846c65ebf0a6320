"""Designs out, a block of rows at a time, as one file that appears whole."""

import io
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil
import scipy
import torch

from thzjrc.errors import require
from thzjrc.files import atomic, free_bytes, size_text
from thzjrc.physics import System
from thzjrc.physics.wiring import chain_ports, shifter_phases

FORMAT_VERSION = 1
MAX_MAT_BYTES = 2**31 - 2**10


class Spool:
    """Arrays that grow along their first axis, held in unnamed files beside the output, or without one in memory."""

    def __init__(self, folder: Path | None) -> None:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.rows = folder, 0
        self._files: dict[str, tuple[IO[bytes], np.dtype, tuple[int, ...]]] = {}

    def append(self, block: Mapping[str, np.ndarray]) -> None:
        for name, values in block.items():
            if name not in self._files:
                file = tempfile.TemporaryFile(dir=self.folder) if self.folder else io.BytesIO()  # noqa: SIM115
                self._files[name] = (file, values.dtype, values.shape[1:])
            self._files[name][0].write(values.tobytes())
        self.rows += len(values)

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def __getitem__(self, name: str) -> np.ndarray:
        file, dtype, shape = self._files[name]
        file.flush()
        full = (self.rows, *shape)
        if not math.prod(shape):
            return np.zeros(full, dtype)
        if isinstance(file, io.BytesIO):
            return np.frombuffer(file.getbuffer(), dtype).reshape(full)
        return np.asarray(np.memmap(file, dtype, "c", shape=full))

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def save(self, path: Path, extras: Mapping[str, Any]) -> None:
        with atomic(path) as partial:
            if path.suffix.lower() == ".mat":
                arrays = {name: self[name] for name in self._files} | dict(extras)
                arrays["stop_reason"] = np.array(arrays["stop_reason"], object)  # a cell array is not padded
                scipy.io.savemat(str(partial), arrays, appendmat=False, oned_as="column")
                return
            with zipfile.ZipFile(partial, "w") as archive:
                for name, (file, dtype, shape) in self._files.items():
                    header = {"descr": dtype.str, "fortran_order": False, "shape": (self.rows, *shape)}
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array_header_1_0(member, header)
                        file.seek(0)
                        shutil.copyfileobj(file, member)
                for name, value in extras.items():
                    with archive.open(f"{name}.npy", "w") as member:
                        np.save(member, np.asarray(value), allow_pickle=False)


def check_output(path: Path, key: str, suffixes: tuple[str, ...], overwrite: bool) -> None:
    require(path.suffix.lower() in suffixes, f"{key}={path} must end in {' or '.join(suffixes)}.")
    require(not path.is_dir(), f"{key}={path} is a folder. Name a file.")
    require(overwrite or not path.exists(), f"{path} exists. Choose another {key}=, or add overwrite=true.")


def check_mat_size(path: Path, designs: int, system: System) -> None:
    widest = max(system.tx_ports, system.subcarriers * system.streams) * system.rf_chains
    require(
        path.suffix.lower() != ".mat" or 8 * designs * widest <= MAX_MAT_BYTES,
        f"{designs:,} designs pass the 2 GB limit of a .mat variable. Write .npz instead.",
    )


def shifter_rows(f_rf: np.ndarray, valid: np.ndarray, system: System) -> Iterator[dict[str, Any]]:
    """One row for each phase shifter of each valid sample, counting from 0."""
    ports, levels = chain_ports(system).tolist(), 2 ** (system.phase_bits or 0)
    for sample in np.flatnonzero(valid):
        degrees = torch.rad2deg(shifter_phases(torch.from_numpy(np.array(f_rf[sample])), system).double())
        for chain, row in enumerate((degrees.round(decimals=4) % 360).tolist()):
            for port, phase in zip(ports[chain], row, strict=True):
                code = {"code": round(phase / 360 * levels) % levels} if system.phase_bits else {}
                yield {"sample": sample, "rf_chain": chain, "port": port, "phase_deg": round(phase, 4)} | code


def check_room(out: Path | None, designs: int, system: System) -> None:
    """Designs are spooled beside `out` and then copied into it, or without it held in memory."""
    size = 8 * designs * system.rf_chains * (system.tx_ports + system.subcarriers * system.streams)
    needed, free = (2 * size, free_bytes(out)) if out else (size, psutil.virtual_memory().available)
    require(
        needed <= free,
        f"{designs:,} designs need {size_text(needed)}, but {'the disk' if out else 'the memory'} has "
        f"{size_text(free)} free. Design for fewer samples, or give out= on a disk with room.",
    )
