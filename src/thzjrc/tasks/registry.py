"""Tasks by name."""

from thzjrc.errors import require, suggestion
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.channel import ChannelTask
from thzjrc.tasks.contract import Task
from thzjrc.tasks.directions import DirectionsTask
from thzjrc.tasks.pilots import PilotsTask

TASKS: dict[str, type[BuiltInTask]] = {kind.name: kind for kind in (ChannelTask, PilotsTask, DirectionsTask)}
REGISTERED: dict[str, type[Task]] = {}


def register_task(name: str, kind: type[Task]) -> None:
    """Let `thzjrc.task`, `train` and `evaluate` find a subclass of `Task` under this name, in this process."""
    require(isinstance(kind, type) and issubclass(kind, Task), f"{kind!r} is not a subclass of thzjrc.Task.")
    require(name not in TASKS, f"There is a task {name} already. Give yours another name.")
    REGISTERED[name] = kind


def task_named(name: str) -> type[Task]:
    known = REGISTERED | TASKS
    require(name in known, f"task={name} does not exist.{suggestion(str(name), known)} Choose from {', '.join(known)}.")
    return known[name]
