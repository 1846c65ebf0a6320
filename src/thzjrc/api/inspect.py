"""The state of a dataset. Only verifying or repairing it imports torch."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from thzjrc.config.settings import Settings
from thzjrc.data_gen.overview import Overview, quick_overview
from thzjrc.errors import require


@dataclass(frozen=True)
class InspectKeys:
    path: Path | None
    verify: bool
    resolve: Annotated[int, Field(ge=0, le=10**6)]
    repair: bool = False


def inspect(path: Any, **keys: Any) -> Overview:
    """A dataset's configuration, how complete it is, and the spread of its labels.

    Args:
        path: the dataset, or its folder.
        keys: any key of ``thzjrc-inspect``. What `verify=True` finds is in the result's `faults`.
    """
    folder = os.fspath(path)
    return inspect_with(Settings.of("inspect", keys | {"path": folder}))


def inspect_with(settings: Settings) -> Overview:
    options = settings.build(InspectKeys)
    require(options.path, "Name a dataset: thzjrc-inspect data/paper.")
    assert options.path is not None
    overview = None if options.verify or options.repair else quick_overview(options.path)
    return overview or _in_full(options)


def _in_full(options: InspectKeys) -> Overview:
    from thzjrc.data_gen.generation import repair
    from thzjrc.data_gen.inspection import inspect_store
    from thzjrc.data_gen.store import Store

    store = Store(str(options.path))
    if options.repair:
        repair(store)
    return inspect_store(store, options.verify, options.resolve)
