"""The cases of an evaluation: drawn afresh, from a user's file, or from a store's test split."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from thzjrc.api.array import facts_about_array, real_array
from thzjrc.api.channels import open_channels, open_targets, refuse_reading_keys, with_system_of_channels
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Dataset, Scenario, open_dataset
from thzjrc.data_gen.held_out import HeldOutChannels
from thzjrc.errors import require
from thzjrc.estimation import SearchGrid
from thzjrc.evaluation import Conditions
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.io.recognition import packed
from thzjrc.io.source import Channels
from thzjrc.missing import MissingKeys
from thzjrc.physics import Scene, System
from thzjrc.schema import to_plain
from thzjrc.solvers.score import RATE_PER_MISSING_DB


def open_cases(settings: Settings, networks: Networks, task_store: Dataset | None) -> TrialSet:
    """Rivals and users' functions may have learned from the `task_store`."""
    values = settings.values
    refuse_reading_keys(settings)
    for key in ("channel", "dataset") if values["figures"] else ():
        require(values[key] is None, f"Figures draw their own channels. Leave out {key}= or figures=.")
    cases = _on_a_perfect_array(settings, networks, task_store)
    array = real_array(settings, cases.scenario.system)
    if values["figures"]:
        require(not array.errors, "The figures are for a perfect array. Leave out errors= and calibration=.")
        require(not array.system.users, "The figures are for one receiver. Leave out system.users.")
    return replace(cases, array=array)


def facts_about(settings: Settings, cases: TrialSet, conditions: Conditions) -> list[str]:
    scenario = cases.scenario
    facts = [
        f"{scenario.system}.",
        f"η = {scenario.eta:g}, {scenario.scene.count} targets, rates at {scenario.snr_db:.4g} dB SNR.",
    ]
    facts.append(
        f"The score is the rate, less {RATE_PER_MISSING_DB:g} bit/s/Hz for each dB by which a case's weakest target "
        "misses min_gain_db, or without that key the gain that MMO-AltMin reaches on the same case."
    )
    if cases.source:
        notes = (note.replace(str(cases.source.path), cases.source.path.name) for note in cases.source.notes)
        facts += [note[0].upper() + note[1:] for note in notes]
    if conditions.has_errors:
        facts.append(
            f"Designed with channel_error_db={conditions.channel_error_db} and "
            f"direction_error_deg={conditions.direction_error_deg:g}."
        )
    if cases.array:
        facts += facts_about_array(settings, cases.array)
    if settings.values["effort"] == "quick":
        facts.append("With effort=quick the classical methods are barely tuned. Do not quote these numbers.")
    return facts


def _on_a_perfect_array(settings: Settings, networks: Networks, task_store: Dataset | None) -> TrialSet:
    dataset = open_dataset(settings.values["dataset"]) if settings.values["dataset"] else None
    require(not dataset or settings.values["channel"] is None, "Give channel= or dataset=, not both.")
    settings = _inheriting(settings, networks, dataset)
    link = settings.build(Link)
    from_file = settings.values["channel"] is not None
    with MissingKeys() as missing:
        source = open_channels(settings, missing=missing) if from_file else None
        system = source.system if source else settings.build(System, "system")
        targets = None if settings.values["targets"] is None else open_targets(settings, system, missing)
    scenario = _scenario(settings, link, targets)
    dense = settings.values["channel_error_db"] is not None
    cases = TrialSet(scenario, settings.values["trials"], dense, targets)
    if dataset:
        source = HeldOutChannels(dataset)
    if source is None:
        return cases
    trials = cases.trials if dataset else settings.with_defaults({"trials": len(source)}).values["trials"]
    snr_db = link.received_snr_db(source.system, scenario.propagation, source.path_gain_db)
    scenario = replace(scenario, system=source.system, snr_db=snr_db)
    stores = [task_store, open_dataset(site) if (site := settings.values["site"]) else None]
    learned = [each for each in stores if each and not (dataset and dataset.hash == each.hash)]
    return TrialSet(scenario, trials, True, targets, source, seen=_seen(source, networks, learned))


def _inheriting(settings: Settings, networks: Networks, dataset: Dataset | None) -> Settings:
    """What the user left alone comes from the store, the first network of each kind, and channels that are open."""
    stored = {}
    if dataset:
        stored = {key: to_plain(dataset.config)[key] for key in ("system", "propagation", "eta", "snr_db")}
        settings = settings.obeying({"system": stored["system"]}, dataset.store.path)
        # A store's own scenes may lie on a finder's grid, which would flatter it.
        if not (networks.finders or settings.is_given("scene")):
            settings = settings.changed({"scene": to_plain(dataset.config.scene)})
    for network in (next(iter(group.values())) for group in (networks.beamformers, networks.finders) if group):
        stored.setdefault("system", to_plain(network.system))
        if network.task_name != "directions":
            trained = network.origin.get("settings", {})
            stored = {key: trained[key] for key in ("eta", "propagation") if key in trained} | stored
        elif not (grid := cast(SearchGrid, network.grid)).covers(settings.build(Scene, "scene")):
            stored["scene"] = {"azimuth": grid.azimuth, "elevation": grid.elevation}
    return with_system_of_channels(settings.inheriting(stored))


def _scenario(settings: Settings, link: Link, targets: np.ndarray | None) -> Scenario:
    if targets is not None and not settings.values["figures"]:
        azimuth, elevation = np.c_[targets.min(0), targets.max(0)].tolist() if len(targets) else [(0, 0)] * 2
        scene = {"count": len(targets), "azimuth": azimuth, "elevation": elevation, "resolution": 0, "separation": 0}
        settings = settings.changed({"scene": scene})
    scenario = settings.build(Scenario)
    return replace(scenario, snr_db=link.received_snr_db(scenario.system, scenario.propagation))


def _seen(source: Channels, networks: Networks, stores: Sequence[Dataset]) -> np.ndarray:
    """By the networks, or by whatever else has learned from these `stores`."""
    origins = [network.origin for network in networks.all]
    origins += [{"seen": each.seen_channels(), "seen_signatures": packed(each.seen_signatures())} for each in stores]
    seen = source.seen_by(origins)
    require((source.valid & ~seen).any(), f"The networks have seen every channel of {source.path}. Give another file.")
    if seen.any():
        first_unseen = int(np.argmax(source.valid & ~seen))
        where = "" if seen[first_unseen:].any() else f" Scored from sample {first_unseen} on."
        networks.notes.append(f"Left out {seen.sum():,} channel(s) that training or validation saw.{where}")
    return seen
