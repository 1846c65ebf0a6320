"""The method of a design job: a named one, a callable, or a trained network."""

from dataclasses import dataclass, replace
from typing import Any

from thzjrc.api.methods import build_method
from thzjrc.api.networks import on_given_hardware, one_network
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.evaluation.link import Link
from thzjrc.models import Network
from thzjrc.notes import note
from thzjrc.physics import System
from thzjrc.solvers import Direct, Method, MMOAltMin


@dataclass(frozen=True)
class ChosenMethod:
    """`for_many_targets` takes the place of the default, MMO-AltMin, which lights only one target for each stream."""

    name: str
    method: Method
    network: Network | None = None
    for_many_targets: Method | None = None

    def lighting_all(self, targets: int, system: System) -> "ChosenMethod":
        if not self.for_many_targets or targets <= system.streams:
            return self
        note(f"there are more targets than system.streams={system.streams}, so method=direct lights them all.")
        return ChosenMethod("direct", self.for_many_targets)


def chosen_method(settings: Settings, link: Link) -> tuple[Settings, ChosenMethod]:
    """With the settings that the method brings: a network's system, or the structure that it is defined on."""
    entry = settings.values["method"]
    checkpoint = settings.values["checkpoint"]
    is_default = not settings.is_given("method")
    if "method" in settings.objects:
        require(
            link.min_gain_db is None and not checkpoint,
            "A method that is given as a function takes no method keys. Set them in the function.",
        )
        method = settings.objects["method"]
        chosen = ChosenMethod(getattr(method, "__name__", type(method).__name__), method)
    elif entry.get("_target_") is None or (checkpoint and is_default):
        settings, chosen = _from_checkpoint(settings, link)
    else:
        require(not checkpoint, f"checkpoint= needs method=deepbf, not method={settings.choice('method')}.")
        require(link.min_gain_db is None or "min_gain_db" in entry, "min_gain_db needs method=direct.")
        chosen = ChosenMethod(settings.choice("method"), build_method(entry))
        if is_default and chosen.name == "mmo" and settings.values["eta"] != 1:
            chosen = replace(chosen, for_many_targets=Direct(solver=settings.build(MMOAltMin, "solver")))
    require(chosen.network or not settings.values["pilots"], "pilots= needs a network, such as checkpoint=any_site.")
    require(link.user_weights is None or "weights" in entry, "user_weights needs method=direct or method=wmmse.")
    return _on_its_structure(settings, chosen), chosen


def _from_checkpoint(settings: Settings, link: Link) -> tuple[Settings, ChosenMethod]:
    checkpoint = settings.values["checkpoint"]
    require(checkpoint, f"method={settings.choice('method')} needs checkpoint=, such as runs/bf/deepbf.ckpt.")
    network: Any = one_network(settings.objects.get("checkpoint", checkpoint), link)
    require(
        hasattr(network, "design"),
        f"{checkpoint} designs no beams from a file. Give a direction finder as deepmusic=. A tracker needs Python.",
    )
    network = on_given_hardware(network, settings)
    takes_pilots = network.task_name == "pilots"
    require(
        takes_pilots or not settings.values["pilots"],
        f"{checkpoint} designs from a channel, not from pilots. Give channel=, or checkpoint=any_site.",
    )
    require(takes_pilots or link.min_gain_db is None, "min_gain_db needs method=direct.")
    if takes_pilots and settings.values["channel"]:
        note("the network sees only pilots, which are simulated from these channels.")
    settings = settings.inheriting(network.fixed_settings())
    solver = Direct(link.min_gain_db, solver=settings.build(MMOAltMin, "solver"))
    method = network.method(solver, settings.values["seed"]) if takes_pilots else network.design
    return settings, ChosenMethod(network.own_name or "deepbf", method, network)


def _on_its_structure(settings: Settings, chosen: ChosenMethod) -> Settings:
    if not (structure := getattr(chosen.method, "structure", None)):
        return settings
    settings = settings.inheriting({"system": {"structure": structure}})
    require(
        settings.values["system"]["structure"] == structure, f"method={chosen.name} needs system.structure={structure}."
    )
    note(f"method={chosen.name} uses system.structure={structure}.")
    return settings
