"""A run that resumes: its record in today's form, and the defaults that it started with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from thzjrc.config.settings import Settings
from thzjrc.models import Network
from thzjrc.models.recipes import parameters_of
from thzjrc.settings import flatten
from thzjrc.tasks.harness import Harness

# Their defaults are worked out from other keys, by rules that a release may change.
DERIVED = ("data.pilot_snr_db", "trainer.gradient_clip_val", "optimizer.schedule", "monitor.metric", "loss")


def with_first_defaults(settings: Settings, stored: Mapping[str, Any]) -> Settings:
    """What the user left alone stays as it was when the run started."""
    keys = [key for key in DERIVED if key in stored and not settings.is_given(key)]
    if settings.values["monitor"]["metric"] in (None, stored["monitor.metric"]) and not settings.is_given(
        "monitor.mode"
    ):
        keys.append("monitor.mode")
    if stored.get("trainer.max_steps", -1) != -1 or stored.get("trainer.max_time"):
        keys += [] if settings.is_given("trainer.max_epochs") else ["trainer.max_epochs"]
    return replace(settings.changed({key: stored.get(key) for key in keys}), stated=settings.stated | set(keys))


def implied_settings(asked: Mapping[str, Any], task: Harness, network: Network) -> dict[str, Any]:
    """What a record means by those of the `asked` keys that it lacks."""
    defaults = flatten(Settings.of("train", {}).values)
    defaults = {key: each for key, each in defaults.items() if not key.startswith(("model.", "trainer."))}
    defaults |= {f"model.{key}": each.default for key, each in parameters_of(type(network)).items()}
    if task.system.users and asked["propagation"].get("room") and not task.dataset:
        defaults["user_power"] = "equal"
    return {key: defaults[key] for key in flatten(asked) if key in defaults}
