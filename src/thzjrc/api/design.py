"""Design a beamformer for each channel of a file, or for each set of pilots."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from thzjrc import __version__
from thzjrc.api.array import facts_about_array, real_array
from thzjrc.api.channels import (
    file_options,
    open_channels,
    open_targets,
    open_truth,
    refuse_reading_keys,
    with_system_of_channels,
)
from thzjrc.api.design_method import ChosenMethod, chosen_method
from thzjrc.api.networks import as_network, on_given_hardware, one_network
from thzjrc.config.settings import Settings
from thzjrc.design_job.beams import Beams
from thzjrc.design_job.designer import Designer
from thzjrc.design_job.inputs import measured_inputs, note_seen, note_twins, valid_rows
from thzjrc.design_job.measured import MeasuredOptions
from thzjrc.errors import require
from thzjrc.evaluation.link import Link
from thzjrc.files import write_bytes
from thzjrc.io.designs import Spool, check_mat_size, check_output, check_room
from thzjrc.io.measurements import ask_for_wave
from thzjrc.io.options import FileOptions
from thzjrc.io.source import Channels
from thzjrc.io.stored import some
from thzjrc.missing import MissingKeys
from thzjrc.models import Network
from thzjrc.models.weights import in_eval_mode
from thzjrc.notes import note
from thzjrc.physics import Propagation, System
from thzjrc.physics.system import check_eta, check_snr
from thzjrc.schema import shareable, to_plain
from thzjrc.solvers import FromPilots
from thzjrc.solvers.checks import is_digital
from thzjrc.solvers.problem import check_target_count

INPUTS = ("channel", "true_channel", "targets", "pilots", "echoes", "calibration")


@dataclass(frozen=True)
class DesignKeys:
    channel: Path | None
    true_channel: Path | None
    checkpoint: Path | None
    out: Path | None
    overwrite: bool
    beampattern: Path | bool | None
    phases: Path | bool | None
    combiner: bool
    eta: float
    pilots: Path | None = None
    echoes: Path | None = None
    deepmusic: Path | None = None
    finder: str | None = None

    def __post_init__(self) -> None:
        check_eta(self.eta)
        require(self.channel or self.pilots, "Name a channel file: thzjrc-design channel=H.npy 'targets=[[60,70]]'.")
        require(not (self.channel and self.pilots), "Give channel= or pilots=. To score pilots, give true_channel=.")
        require(
            bool(self.echoes) == bool(self.deepmusic or self.finder),
            "Give echoes= together with deepmusic=, a trained network. "
            "For a digital array's echoes, give finder=ml instead.",
        )
        require(
            self.channel or self.true_channel or not self.combiner,
            "combiner=true computes the receiver's combiner from the channel. Give channel=, or leave it out.",
        )
        if self.out:
            check_output(self.out, "out", (".npz", ".mat"), self.overwrite)
        for key, suffix in (("beampattern", ".png"), ("phases", ".csv")):
            if (flag := str(getattr(self, key)).lower()) in ("true", "false"):
                out = self.out or Path("beams")
                object.__setattr__(self, key, out.with_name(f"{out.stem}_{key}{suffix}") if flag == "true" else None)
            if path := getattr(self, key):
                check_output(path, key, (suffix,), self.overwrite)


def design(channel: Any = None, targets: Any = None, **keys: Any) -> Beams:
    """Design a hybrid beamformer for each channel. It writes no file unless `out` names one.

    Args:
        channel: a path, an array of NumPy or torch, or the result of `read_channels`.
        targets: ``[[azimuth, elevation], …]`` in degrees, or a CSV file.
        keys: any key of ``thzjrc-design``. `pilots`, `echoes` and `true_channel` may be arrays, `checkpoint` and
            `deepmusic` networks, and `method` a callable.

    Examples:
        >>> import numpy as np
        >>> beams = design(np.ones((5, 4, 16), complex), [[-20, 90], [31, 90]], system="tiny")
        >>> beams.f_rf.shape, beams.f_bb.shape, beams.rate.shape
        ((5, 16, 4), (5, 1, 4, 2), (5,))
    """
    keys |= {key: as_network(keys[key]) for key in ("checkpoint", "deepmusic") if key in keys}
    return design_with(Settings.of("design", {"out": None} | keys | {"channel": channel, "targets": targets}))


def design_with(settings: Settings) -> Beams:
    options = settings.build(DesignKeys)
    link = settings.build(Link)
    _check_inputs(settings, options)
    settings, chosen = chosen_method(settings, link)
    settings, finder = _finder(settings, options, link)
    settings = with_system_of_channels(settings)
    _check_job(settings, options, link, chosen)
    with in_eval_mode(filter(None, (chosen.network, finder))):
        designer, extras = _read_inputs(settings, options, link, chosen, finder)
        if options.out:
            check_mat_size(options.out, len(designer.valid), designer.system)
        check_room(options.out, len(designer.valid), designer.system)
        designer.fill(spool := Spool(options.out and options.out.parent))
    recorded = shareable(settings.values) | designer.settled() | {"version": __version__}
    beams = Beams(spool, extras, designer.system, recorded, designer.array.errors)
    if "below_floor" in beams and len(rows := np.flatnonzero(beams.below_floor)):
        note(
            f"{len(rows):,} scene(s) cannot reach min_gain_db (sample {some(rows)}). "
            "They come as close as they can, and below_floor marks them."
        )
    if options.out:
        beams.save(options.out, options.overwrite)
    if isinstance(options.phases, Path):
        beams.save_phases(options.phases)
    if isinstance(options.beampattern, Path):
        from thzjrc.evaluation.plots import as_png  # matplotlib is slow to import

        write_bytes(options.beampattern, as_png(beams.plot_beampattern()))
    return beams


def _read_inputs(
    settings: Settings, options: DesignKeys, link: Link, chosen: ChosenMethod, finder: Network | None
) -> tuple[Designer, dict[str, np.ndarray]]:
    """The work to do, and the arrays that are written beside its designs."""
    with MissingKeys() as missing:
        measured = settings.build(MeasuredOptions)
        if options.pilots or options.echoes:
            ask_for_wave(measured.wave, "pilots" if options.pilots else "echoes", missing)
        source = open_channels(settings, missing=missing) if options.channel else None
        truth = open_truth(_for_true_channel(settings, options, chosen), source, missing)
        system = channels.system if (channels := source or truth) else settings.build(System, "system")
        targets = open_targets(settings, system, missing)
        check_target_count(1 if options.echoes else len(targets), settings.values["eta"], system)
        for network in filter(None, (chosen.network, finder)):
            link.check_fits(network, system)
        snr_db = link.received_snr_db(
            system, settings.build(Propagation, "propagation"), truth.path_gain_db if truth else None
        )
        check_snr(snr_db)
        require(not (system.users and options.combiner), "Users have one antenna and no combiner. Leave out combiner=.")
        array = real_array(settings, system)
        files = [_file(settings, key, missing) for key in ("pilots", "echoes")]
        pilots, hearing, extras = measured_inputs(files[0], files[1], measured, chosen.network, finder, array)
    if hearing is not chosen.network and isinstance(chosen.method, FromPilots):
        chosen = replace(chosen, method=replace(chosen.method, estimator=hearing.method().estimator))
    for fact in facts_about_array(settings, array):
        note(fact[0].lower() + fact[1:])
    if not options.echoes:
        note_twins(system, targets)
        extras = {"targets": targets} | extras
    if source and source.user_rows is not None:
        extras["user_rows"] = source.user_rows
    valid = valid_rows(source, truth, pilots, extras["targets"] if options.echoes else None)
    valid &= extras.pop("holds_signal", True)
    note_seen(truth, chosen.network)
    scenes = np.broadcast_to(extras["targets"], (len(valid), *extras["targets"].shape[-2:]))
    chosen = chosen.lighting_all(scenes.shape[1], system)
    designer = Designer(
        array=array,
        name=chosen.name,
        method=chosen.method,
        targets=scenes,
        valid=valid,
        eta=settings.values["eta"],
        snr_db=snr_db,
        source=source,
        truth=truth,
        pilots=pilots,
        combiner=options.combiner,
        floor_db=link.min_gain_db if options.echoes else None,  # found targets may be too close for it
    )
    return designer, extras


def _for_true_channel(settings: Settings, options: DesignKeys, chosen: ChosenMethod) -> Settings:
    """`tones` are those of pilots on a band. The true channel has the whole band, in the same order as they would."""
    if not (options.pilots and getattr(chosen.network, "subcarriers", None)):
        return settings
    return settings.changed({"tones": None, "subcarrier_order": settings.values["subcarrier_order"] or "rising"})


def _check_inputs(settings: Settings, options: DesignKeys) -> None:
    inputs = [Path(path).resolve() for key in INPUTS if isinstance(path := settings.values[key], str)]
    for path in (options.out, options.phases):
        require(
            not isinstance(path, Path) or path.resolve() not in inputs,
            f"{path} is one of the inputs. Write to another file.",
        )
    refuse_reading_keys(settings)
    require(not options.echoes or settings.values["targets"] is None, "Give targets= or echoes=, not both.")
    if not options.echoes:
        settings.refuse(("echo_axes", "search", "constant_echo", "target_count"), "without echoes=")
        settings.refuse([] if options.pilots else ["wave"], "without pilots= or echoes=")


def _check_job(settings: Settings, options: DesignKeys, link: Link, chosen: ChosenMethod) -> None:
    """What can be refused before any large file is read."""
    system = settings.build(System, "system")
    check_target_count(
        int(bool(options.echoes) or settings.values["targets"] is not None), settings.values["eta"], system
    )
    check_snr(link.received_snr_db(system, settings.build(Propagation, "propagation")))
    require(
        not (is_digital(chosen.method) and options.phases),
        "A fully digital design has no phase shifters. Leave out phases=.",
    )


def _finder(settings: Settings, options: DesignKeys, link: Link) -> tuple[Settings, Network | None]:
    if not options.deepmusic:
        return settings, None
    finder = one_network(settings.objects.get("deepmusic", options.deepmusic), link)
    require(hasattr(finder, "find"), f"deepmusic={options.deepmusic} does not find directions. Name one that does.")
    finder = on_given_hardware(finder, settings)
    if options.checkpoint or isinstance(settings.objects.get("channel"), Channels):
        return settings, finder
    return settings.inheriting({"system": to_plain(finder.system)}), finder


def _file(settings: Settings, key: str, missing: MissingKeys) -> FileOptions | None:
    return file_options(settings, key, settings.values[f"{key}_variable"], missing) if settings.values[key] else None
