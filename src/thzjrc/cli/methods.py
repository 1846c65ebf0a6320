"""From names and checkpoints to methods."""

import importlib
import inspect
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any

import hydra
from omegaconf import OmegaConf

from thzjrc.cli.keys import suggestion
from thzjrc.cli.request import Request
from thzjrc.errors import UserError, first_line, require
from thzjrc.models import Network, load_network
from thzjrc.models.deepbf import Unrolled
from thzjrc.physics import Propagation, System
from thzjrc.physics.propagation import received_snr_db
from thzjrc.settings import from_plain
from thzjrc.solvers import Method, MMOAltMin


@dataclass(frozen=True)
class Link:
    """The keys of ``conf/link.yaml``."""

    snr_db: float
    tx_power_dbm: float | None
    noise_figure_db: float
    min_gain_db: float | None
    transfer: bool
    imports: list[str]

    def received_snr_db(self, system: System, propagation: Propagation) -> float:
        if self.tx_power_dbm is None:
            return self.snr_db
        band = system.carrier_ghz, system.bandwidth_ghz
        return received_snr_db(propagation, *band, self.tx_power_dbm, self.noise_figure_db)

    def load(self, checkpoint: Path) -> Any:
        for module in self.imports:
            try:
                importlib.import_module(module)
            except ImportError as error:
                raise UserError(f"imports: {first_line(error)}. Run from the folder that holds it.") from error
        return load_network(checkpoint)

    def check_fits(self, network: Network, system: System) -> None:
        if not (self.transfer and isinstance(network, Unrolled)):
            network.check_system(system)


def solver_itself(solver: MMOAltMin) -> MMOAltMin:
    return solver


def locate(group: str, entry: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The callable that a YAML entry names in `_target_`, and its other keys, checked against its signature."""
    require(entry.get("_target_"), f"This {group} entry needs a _target_, such as my_module.MyClass.")
    try:
        target = hydra.utils.get_object(entry["_target_"])
    except (ImportError, ValueError) as error:
        raise UserError(
            f"Cannot import {group}._target_={entry['_target_']} ({first_line(error.__cause__ or error)}). "
            "Put its file in the current folder or in --config-dir."
        ) from error
    options, parameters = {k: v for k, v in entry.items() if k != "_target_"}, inspect.signature(target).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in options:
            require(key in parameters, f"There is no key {group}.{key}.{suggestion(key, parameters)}")
    return target, options


def build_method(entry: dict[str, Any]) -> Method:
    target, options = locate("method", entry)
    if "solver" in options:
        options["solver"] = from_plain(MMOAltMin, options["solver"], "solver")
    is_checked = isinstance(target, type) and is_dataclass(target)
    return from_plain(target, options, "method") if is_checked else target(**options)


def named_method(name: str, request: Request) -> Method:
    """The entry ``method/<name>.yaml``, with this run's settings filled in."""
    entry = hydra.compose(overrides=[f"+method={name}"]).method
    require(entry.get("_target_"), f"{name} is not listed in methods=. Give its checkpoint as deepbf=.")
    context = {key: request.values[key] for key in ("solver", "seed", "min_gain_db", "eta", "snr_db", "device")}
    resolved: Any = OmegaConf.to_container(OmegaConf.create(context | {"method": entry}).method, resolve=True)
    return build_method(resolved)
