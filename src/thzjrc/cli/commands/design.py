"""thzjrc-design."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from thzjrc import __version__
from thzjrc.cli.methods import Link, build_method
from thzjrc.cli.readers.channels import open_channels
from thzjrc.cli.readers.targets import read_targets
from thzjrc.cli.request import Request
from thzjrc.cli.writers import MAX_MAT_BYTES, Spool, check_output, shifter_rows
from thzjrc.errors import require
from thzjrc.files import write_csv
from thzjrc.models import Beamformer
from thzjrc.physics import Propagation, System, mmse_combiner, rate_after_combining, target_gain
from thzjrc.physics.linalg import decibels
from thzjrc.physics.system import check_eta, check_snr
from thzjrc.settings import to_plain
from thzjrc.solvers import Design, Method, Problem
from thzjrc.solvers.problem import check_target_count, hybrid

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Options:
    channel: Path | None
    true_channel: Path | None
    checkpoint: Path | None
    out: Path
    overwrite: bool
    beampattern: Path | None
    phases: Path | None
    combiner: bool
    eta: float

    def __post_init__(self) -> None:
        check_eta(self.eta)
        require(self.channel, "Name a channel file: thzjrc-design channel=H.npy 'targets=[[60,70]]'.")
        check_output(self.out, "out", (".npz", ".mat"), self.overwrite)
        for key, suffix in (("beampattern", ".png"), ("phases", ".csv")):
            if str(getattr(self, key)).lower() in ("true", "false"):
                wanted = str(getattr(self, key)).lower() == "true"
                object.__setattr__(self, key, self.out.with_name(f"{self.out.stem}_{key}{suffix}") if wanted else None)
            if path := getattr(self, key):
                check_output(path, key, (suffix,), self.overwrite)


def run(request: Request) -> None:
    options, link = request.build(Options), request.build(Link)
    inputs = [
        Path(p).resolve()
        for p in (options.channel, options.true_channel, request.values["targets"])
        if isinstance(p, str | Path)
    ]
    for path in (options.out, options.phases):
        require(not path or path.resolve() not in inputs, f"{path} is one of the inputs. Write to another file.")
    targets = read_targets(request.values["targets"])
    request, method, network = _method(request, options, link)
    system = request.build(System, "system")
    check_target_count(len(targets), options.eta, system)
    snr_db = link.received_snr_db(system, request.build(Propagation, "propagation"))
    check_snr(snr_db)
    is_digital = getattr(method, "digital", False)
    require(not (is_digital and options.phases), "A fully digital design has no phase shifters. Leave out phases=.")

    source = open_channels(request)
    truth = open_channels(request, key="true_channel") if options.true_channel else source
    require(
        (len(truth), truth.row_shape) == (len(source), source.row_shape),
        f"{truth.path} and {source.path} must hold the same number of channels, of the same size.",
    )
    system = source.system
    if network:
        link.check_fits(network, system)
    widest = max(system.tx_ports, system.subcarriers * system.streams) * system.rf_chains
    require(
        options.out.suffix.lower() != ".mat" or 8 * len(source) * widest <= MAX_MAT_BYTES,
        f"{len(source):,} designs pass the 2 GB limit of a .mat variable. Write .npz instead.",
    )
    covariance = source.covariance_factor() if getattr(method, "needs_covariance", False) else None

    spool, valid = Spool(options.out.parent), source.valid & truth.valid
    require(valid.any(), f"No sample is usable in both {source.path} and {truth.path}.")
    skipped = []
    with tqdm(desc="designing", total=len(source), unit="channel", delay=2) as bar:
        for rows in source.blocks(16):
            keep = valid[rows.start : rows.stop]
            skipped.append(keep)
            if keep.any():
                factor = None if covariance is None else covariance.expand(int(keep.sum()), -1, -1, -1)
                channel = torch.from_numpy(source.read(rows)[keep])
                known = Problem(system, channel, torch.from_numpy(targets), options.eta, snr_db, factor)
                true = known if truth is source else replace(known, channel=torch.from_numpy(truth.read(rows)[keep]))
                block = _scored(method(known), true, options.combiner)
                for mask in skipped:
                    spool.append({name: _spread(values, mask) for name, values in block.items()} | {"valid": mask})
                skipped.clear()
            bar.update(len(rows))
    for mask in skipped:
        spool.append({name: _spread(values, mask) for name, values in block.items()} | {"valid": mask})

    name = (request.choices or {}).get("method")
    settings = request.values | {
        "system": to_plain(system),
        "snr_db": snr_db,
        "method_name": name,
        "version": __version__,
    }
    extras = {"targets": targets, "settings": json.dumps(settings), "format_version": FORMAT_VERSION}
    spool.save(options.out, extras)
    if options.phases:
        write_csv(options.phases, shifter_rows(spool["f_rf"], valid, system))
    if options.beampattern:
        from thzjrc.evaluation.plots import save_beampattern

        first = int(valid.argmax())
        precoder = hybrid(*(torch.from_numpy(np.array(spool[part][first])) for part in ("f_rf", "f_bb")))
        save_beampattern(options.beampattern, system, precoder, targets, f"{source.path.name}, sample {first}: {name}")
    _summarise(spool, valid, targets, snr_db, options.out)


def _method(request: Request, options: Options, link: Link) -> tuple[Request, Method, Beamformer | None]:
    name, entry = (request.choices or {}).get("method"), request.values["method"]
    require(link.min_gain_db is None or "min_gain_db" in entry, "min_gain_db needs method=direct.")
    if entry.get("_target_") is None:
        require(options.checkpoint, f"method={name} needs checkpoint=, such as runs/bf/deepbf.ckpt.")
        network = link.load(Path(str(options.checkpoint)))
        require(
            isinstance(network, Beamformer), f"{options.checkpoint} finds directions; method={name} needs a DeepBF."
        )
        request = request.inheriting({"system": to_plain(network.system)})
        return request, network.design, network
    require(not options.checkpoint, f"checkpoint= needs method=deepbf, not method={name}.")
    method = build_method(entry)
    if structure := getattr(method, "structure", None):
        request = request.inheriting({"system": {"structure": structure}})
        require(
            request.values["system"]["structure"] == structure, f"method={name} needs system.structure={structure}."
        )
        print(f"note: method={name} uses system.structure={structure}.")
    return request, method, None


def _scored(design: Design, truth: Problem, combiner: bool) -> dict[str, np.ndarray]:
    precoder, progress = design.precoder, design.progress
    tensors = {
        "f_rf": design.f_rf,
        "f_bb": design.f_bb,
        "rate": truth.rate(precoder),
        "gain_db": truth.gain_db(precoder),
        "target_gain_db": decibels(target_gain(precoder, truth.steering)),
        "cost": truth.cost(precoder),
        "iterations": progress.iterations if progress else torch.zeros(len(truth), dtype=torch.int64),
    }
    if combiner:
        link = truth.channel, precoder, truth.snr_db
        tensors |= {"w_mmse": mmse_combiner(*link), "rate_mmse": rate_after_combining(*link)}
    reasons = np.array(progress.stop_reasons if progress else ["fixed steps"] * len(truth), "U16")
    return {name: tensor.detach().resolve_conj().numpy() for name, tensor in tensors.items()} | {"stop_reason": reasons}


def _spread(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """One row for each input row. A skipped one has zero matrices and NaN scores."""
    rows = np.zeros((len(valid), *values.shape[1:]), values.dtype)
    rows[~valid] = {"f": math.nan, "U": "blocked"}.get(values.dtype.kind, 0)
    rows[valid] = values[: valid.sum()]
    return rows


def _summarise(spool: Spool, valid: np.ndarray, targets: np.ndarray, snr_db: float, out: Path) -> None:
    def mean(name: str) -> Any:
        return spool[name][valid].mean(0)

    print(f"rate: {mean('rate'):.2f} bit/s/Hz at {snr_db:.4g} dB SNR, mean of {valid.sum():,} channel(s)")
    if "rate_mmse" in spool:
        print(f"rate behind the MMSE combiner, stream by stream: {mean('rate_mmse'):.2f} bit/s/Hz")
    print(f"target gain: {mean('gain_db'):.2f} dB on the weakest" if len(targets) else "target gain: no targets")
    for (azimuth, elevation), gain in zip(targets, mean("target_gain_db"), strict=True):
        print(f"  azimuth {azimuth:g}°, elevation {elevation:g}°: {gain:.2f} dB")
    if mean("iterations"):
        reasons = zip(*np.unique(spool["stop_reason"][valid], return_counts=True), strict=True)
        print(f"iterations: {mean('iterations'):.1f} ({', '.join(f'{count} {reason}' for reason, count in reasons)})")
    print(f"wrote {out}")
