"""Probes for a site, and a calibration from what they heard."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field

from thzjrc.api.channels import file_options, open_channels
from thzjrc.api.networks import on_given_hardware, one_network
from thzjrc.config.compose import packaged
from thzjrc.config.settings import Settings
from thzjrc.data_gen import open_dataset
from thzjrc.data_gen.labelling import paths_from
from thzjrc.effort import effort_named
from thzjrc.errors import require
from thzjrc.estimation.calibration import Calibration, calibrate_from_pilots
from thzjrc.estimation.powers import calibrate_from_powers
from thzjrc.estimation.site_check import Unsupported
from thzjrc.estimation.site_likelihood import SitePaths
from thzjrc.evaluation.calibration_report import findings, write_calibration_report
from thzjrc.evaluation.link import Link
from thzjrc.files import write_npz
from thzjrc.folders import claimed, own
from thzjrc.io.calibrations import PilotLog, PowerLog, read_log, save_calibration
from thzjrc.io.measurements import ask_for_wave
from thzjrc.io.paths import PathFile
from thzjrc.missing import MissingKeys
from thzjrc.models import Network
from thzjrc.physics import System
from thzjrc.schema import Bounded, Seed, from_plain, to_plain
from thzjrc.solvers.real_array import RealArray

HARDWARE_FILES = ("probe.npz", "combiner.npz")


@dataclass(frozen=True)
class CalibrateKeys(Bounded):
    site: Path | None
    pilots: Path | None
    checkpoint: Path | None
    wave: Literal["conjugate", "physical"] | None
    positions: Annotated[int, Field(ge=1, le=10**5)]
    probe_sets: Annotated[int, Field(ge=1, le=1024)]
    parts: tuple[Literal["chains", "mounting", "ports"], ...]
    overwrite: bool
    seed: Seed
    effort: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.site or self.pilots or self.checkpoint,
            "Name a site: thzjrc-calibrate site=paths.npz. Then add its log, pilots=.",
        )
        require(self.parts, "parts must name chains, mounting or ports.")


@dataclass(frozen=True)
class Calibrated:
    """What ``thzjrc-calibrate`` wrote. Its `path` is the main file, and it serves wherever that path does.

    Attributes:
        arrays: that file's, also as attributes: `w`; or `port_gain`, `chain_gain` and `orientation`.
    """

    path: Path
    arrays: dict[str, np.ndarray]
    lines: list[str] = field(default_factory=list)

    def __getattr__(self, name: str) -> np.ndarray:
        if name == "arrays" or name not in self.arrays:
            raise AttributeError(f"This result has no {name}.")
        return self.arrays[name]

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return "\n".join([*self.lines, f"wrote {self.path}"])


def calibrate(site: Any = None, pilots: Any = None, **keys: Any) -> Calibrated:
    """From a site alone, the probes to use. With a log of what they heard, the array's errors and a report.

    Args:
        site: a ray tracer's paths, or a dataset.
        pilots: the log, as a file or a dict of arrays.
        keys: any key of ``thzjrc-calibrate``.
    """
    settings = Settings.of("calibrate", keys | {"pilots": pilots} | _as_site(site))
    return calibrate_with(settings)


def calibrate_with(settings: Settings) -> Calibrated:
    options = settings.build(CalibrateKeys)
    out = settings.folder("outputs")
    if options.pilots:
        names = ["calibration.npz", "report.html", *(HARDWARE_FILES if options.checkpoint else ())]
    else:
        names = list(HARDWARE_FILES) if options.checkpoint else ["probes.npz"]
    with claimed(out, "calibrate", names):
        taken = [name for name in names if (out / name).exists()]
        require(
            options.overwrite or not taken,
            f"{out / ''.join(taken[:1])} exists. Choose another out=, or add overwrite=true.",
        )
        return _calibrate(settings, options, out)


def _calibrate(settings: Settings, options: CalibrateKeys, out: Path) -> Calibrated:
    path = out / ("calibration.npz" if options.pilots else "probes.npz")
    checkpoint = settings.objects.get("checkpoint", settings.values["checkpoint"])
    require(
        options.pilots or not (checkpoint and options.site),
        "site= and checkpoint= together need a log to calibrate from. Add pilots=, or leave one of them out.",
    )
    network = (
        one_network(checkpoint, from_plain(Link, packaged("link") | {"imports": settings.values["imports"]}))
        if checkpoint
        else None
    )
    network = network and on_given_hardware(network, settings)
    if network and not options.pilots:
        return _as_trained(network, out)
    if network:
        settings = settings.inheriting({"system": to_plain(network.system)})
    missing = MissingKeys()
    log = read_log(file_options(settings, "pilots", None, missing)) if options.pilots else None
    if isinstance(log, PowerLog):
        system, found = _from_powers(settings, options, log)
    else:
        require(
            options.site,
            "A log of pilots is fitted to a traced site. Add site=, with a ray tracer's paths or a dataset.",
        )
        with missing:
            if log:
                ask_for_wave(options.wave, "pilots", missing)
            system, site = _open_site(settings, options, missing)
        if log is None:
            w = site.scattered_probes(system, options.probe_sets, np.random.default_rng(options.seed)).w
            write_npz(path, {"w": w})
            advice = (
                f"Take turns through these {len(w)} sets of probes, one slot from each user, and log w, setting and y."
            )
            return Calibrated(path, {"w": w.numpy()}, [advice])
        found = _from_pilots(system, site, log, options)
    if network:
        network.check_system(system)
        for name, arrays in network.hardware_files_on(RealArray(system, calibration=found.errors)).items():
            write_npz(out / name, arrays)
    write_calibration_report(out / "report.html", system, found)
    save_calibration(path, found.errors, system)
    with np.load(path) as file:
        return Calibrated(path, dict(file), [*findings(system, found), f"wrote {out / 'report.html'}"])


def _as_trained(network: Network, out: Path) -> Calibrated:
    """A network's probes or combiner, for a perfect array."""
    require(
        hardware_files := network.hardware_files(),
        "The checkpoint has no probes or combiner to write. Give site= for probes that suit a site.",
    )
    name, arrays = next(iter(hardware_files.items()))
    own(out, "calibrate", [name])
    write_npz(out / name, arrays)
    return Calibrated(out / name, {key: each.resolve_conj().numpy() for key, each in arrays.items()})


def _as_site(site: Any) -> dict[str, Any]:
    """Paths in memory go the way of any channel."""
    return {"site": site} if isinstance(site, str | os.PathLike | None) else {"site": "<site>", "channel": site}


def _open_site(settings: Settings, options: CalibrateKeys, missing: MissingKeys) -> tuple[System, SitePaths]:
    assert options.site is not None
    needs_paths = f"{options.site} holds matrices. A site must be paths, whose directions show the mounting."
    if _is_store(options.site):
        dataset = open_dataset(options.site)
        require(not dataset.config.has_matrices and not dataset.system.users, needs_paths)
        system = settings.inheriting({"system": to_plain(dataset.system)}).build(System, "system")
        rows = dataset.channel_rows(_spread(dataset.channel_indices("train"), options.positions))
        return system, SitePaths.of(dataset.system, paths_from(dataset.config, rows))
    source = open_channels(settings.changed({"channel": str(options.site)}), missing=missing)
    require(isinstance(source, PathFile) and not source.system.users, needs_paths)
    assert isinstance(source, PathFile)
    paths = source.paths_at(_spread(np.flatnonzero(source.valid), options.positions))
    return source.system, SitePaths.of(source.system, paths)


def _is_store(path: Path) -> bool:
    return (path / "samples").is_dir()


def _spread(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]


def _from_pilots(system: System, site: SitePaths, log: PilotLog, options: CalibrateKeys) -> Calibration:
    require(
        log.w.shape[1:] == (system.tx_ports, system.rf_chains),
        f"The log's probes are for {log.w.shape[1]:,} ports and {log.w.shape[2]} RF chain(s), and the system has "
        f"{system.tx_ports:,} and {system.rf_chains}. Set system.tx and system.rf_chains.",
    )
    y = log.y.conj().resolve_conj() if options.wave == "physical" else log.y
    steps = effort_named(options.effort).calibration_steps
    with torch.enable_grad():
        return calibrate_from_pilots(system, site, log.w / log.w.abs().max(), log.setting, y, options.parts, steps)


def _from_powers(settings: Settings, options: CalibrateKeys, log: PowerLog) -> tuple[System, Calibration]:
    require(not (options.site or options.wave), "A log of powers needs neither site= nor wave=. Leave them out.")
    ports = log.w.shape[1]
    own = {"rf_chains": 1, "streams": 1, "structure": "full"}
    if not settings.is_stated("system.tx") and ports != settings.build(System, "system").tx_ports:
        with MissingKeys() as missing:
            missing.add(f"system.tx=[{ports},1]", f"how the log's {ports} ports are arranged. [{ports},1] is a line.")
    system = settings.inheriting({"system": own}).build(System, "system")
    if ports != system.tx_ports:
        raise Unsupported(f"The log's probes are for {ports:,} ports, not {system.tx_ports:,}. Set system.tx.")
    with torch.enable_grad():
        return system, calibrate_from_powers(system, log.w, log.power_db)
