"""Three ways to run the same shards: local processes, one task of a job array, or a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from thzjrc.data_gen.layout import Shard
from thzjrc.errors import UserError, first_line, import_extra, require
from thzjrc.parallel import available_cores, map_unordered

MAX_WORKERS = 1024
CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Executor:
    """Who labels which shards.

    Attributes:
        workers: local processes; all cores by default.
        task_index, task_count: this job takes every `task_count`-th shard, from `task_index`.
        scheduler: the address of a Dask scheduler, whose workers then replace the local ones.
    """

    workers: int | None = None
    task_index: int = 0
    task_count: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        require(
            self.workers is None or 1 <= self.workers <= MAX_WORKERS,
            f"workers={self.workers} must lie between 1 and {MAX_WORKERS}, or be null for all cores.",
        )
        require(
            0 <= self.task_index < self.task_count,
            f"task_index={self.task_index} must lie between 0 and task_count − 1 (task_count={self.task_count}).",
        )
        if self.scheduler:
            import_extra("distributed", "dask")

    @property
    def processes(self) -> int:
        return self.workers or available_cores()

    def share(self, shards: Sequence[Shard]) -> Sequence[Shard]:
        return shards[self.task_index :: self.task_count]

    def run(self, work: Callable[[Shard], Shard], shards: Sequence[Shard]) -> Iterator[Shard]:
        """Yield each shard as it is finished."""
        if not self.scheduler:
            yield from map_unordered(work, shards, self.processes)
            return
        dask = import_extra("distributed", "dask")
        try:
            client = dask.Client(self.scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UserError(f"No Dask scheduler answers at {self.scheduler} ({first_line(error)}).") from error
        with client:
            try:
                for future in dask.as_completed(client.map(work, shards, pure=False), loop=client.loop):
                    yield future.result()
            except (dask.KilledWorker, dask.client.CancelledError) as error:
                raise UserError(
                    "Dask gave up on a shard: its workers or scheduler died. Finished shards are kept: run again."
                ) from error
