"""Where released names live now. Each stays importable from its released place through this table."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A released module, and the modules that now hold its names. All are inside thzjrc.
MOVED: dict[str, tuple[str, ...]] = {
    "api.beams": ("design_job.beams",),
    "api.compose": ("config.compose",),
    "api.keys": ("config.keys",),
    "api.report": ("evaluation.report",),
    "api.settings": ("config.settings",),
    "cli.arguments": ("config.compose",),
    "cli.cases": ("evaluation.cases",),
    "cli.checkpoints": ("compat.networks",),
    "cli.commands.design": ("api.design", "io.designs"),
    "cli.commands.evaluate": ("api.evaluate",),
    "cli.commands.inspect": ("api.inspect", "data_gen.overview"),
    "cli.commands.train": ("compat.learners", "api.planning", "api.built_in_task"),
    "cli.keys": ("config.keys", "config.compose", "errors"),
    "cli.lineup": ("api.lineup", "tasks.study"),
    "cli.methods": ("api.methods", "evaluation.link", "solvers.mmo"),
    "cli.readers": (),
    "cli.readers.axes": ("io.axes", "io.stored"),
    "cli.readers.channels": ("io.channels", "io.options", "io.source", "io.axes", "api.channels"),
    "cli.readers.containers": ("io.containers", "io.stored", "io.matlab"),
    "cli.readers.targets": ("io.targets", "io.tables"),
    "cli.readers.text": ("io.text",),
    "cli.request": ("config.settings",),
    "cli.tracking": ("training.tracking",),
    "cli.writers": ("io.designs",),
    "evaluation.cases": ("evaluation.cases",),
    "evaluation.comparison": ("evaluation.conditions", "tasks.joint.comparison", "tasks.joint.task", "solvers.score"),
    "evaluation.entries": ("tasks.study", "tasks.directions.study"),
    "evaluation.plots": ("compat.functions", "tasks.joint.page"),
    "evaluation.report": ("tasks.joint.page",),
    "evaluation.tables": ("tasks.joint.tables",),
    "models.callbacks": ("training.callbacks",),
    "models.curves": ("training.curves",),
    "models.data": ("training.data", "tasks.channel.data", "tasks.directions.data"),
    "models.distributed": ("training.distributed",),
    "models.loaders": ("training.loaders",),
    "models.memory": ("training.memory",),
    "models.modules": (
        "compat.learners",
        "training.learner",
        "training.optimizers",
        "models.network",
        "models.batches",
        "models.spectrum",
    ),
    "models.network": ("models.batches", "models.spectrum"),
    "models.training": ("training.run", "training.monitor"),
    "physics.precoders": ("physics.modes",),
    "solvers": ("estimation",),
    "solvers.direct": ("solvers.floor",),
    "solvers.directions": ("estimation.directions", "estimation.grid", "estimation.bounds"),
    "solvers.kernel.descent": ("compat.functions",),
    "tasks": ("tasks.built_in",),
    "tasks.channel.learner": ("compat.learners",),
    "tasks.directions.learner": ("compat.learners",),
    "tasks.task": ("tasks.built_in",),
}
RENAMED = {
    "cli.request.Request": "Settings",
    "cli.cases.Cases": "TrialSet",
    "evaluation.cases.Cases": "TrialSet",
    "models.data.Cases": "TaskData",
    "tasks.Task": "BuiltInTask",
    "tasks.task.Task": "BuiltInTask",
    "models.modules.Task": "AnyLearner",
    "models.modules.BeamformerTask": "BeamLearner",
    "models.modules.DirectionTask": "DirectionLearner",
}


def forwarder(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a released module that has lost names."""
    old = module.removeprefix("thzjrc.")

    def find(name: str) -> Any:
        homes = (importlib.import_module(f"thzjrc.{home}") for home in MOVED[old])
        if name == "__all__" and not hasattr(sys.modules[module], "__file__"):
            return [each for home in homes for each in vars(home) if not each.startswith("_")]
        # The import system asks for a submodule's name before it loads it; a namesake elsewhere must not answer.
        if not name.startswith("__") and f"{old}.{name}" not in MOVED:
            new = RENAMED.get(f"{old}.{name}", name)
            for home in homes:
                if new in vars(home) and not isinstance(vars(home)[new], ModuleType):
                    return vars(home)[new]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class ReleasedModules:
    """Stands in for the released modules that no longer have a file. It is asked last, so a file always wins."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "thzjrc" or old not in MOVED:
            return None
        loader: Any = self
        return importlib.util.spec_from_loader(name, loader, is_package=not MOVED[old])

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarder(module.__name__)
