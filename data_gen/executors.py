"""Three ways to run the same shards: local processes, one task of a job array, or a Dask cluster."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from thzjrc.data_gen.layout import Shard
from thzjrc.errors import UserError, first_line, import_extra, require
from thzjrc.notes import note
from thzjrc.parallel import available_cores, map_unordered
from thzjrc.schema import Bounded

MAX_WORKERS = 1024
CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Executor(Bounded):
    """Who labels which shards.

    Attributes:
        workers: local processes; all cores by default.
        task_index, task_count: this job takes every `task_count`-th shard, from `task_index`.
        scheduler: the address of a Dask scheduler, whose workers then replace the local ones.
        worker_wait_s: how long that scheduler may be without a worker.
    """

    workers: Annotated[int, Field(ge=1, le=MAX_WORKERS)] | None = None
    task_index: int = 0
    task_count: int = 1
    scheduler: str | None = None
    worker_wait_s: float = 30.0

    def __post_init__(self) -> None:
        super().__post_init__()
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
            raise UserError(
                f"No Dask scheduler answers at {self.scheduler} ({first_line(error)}). Start one first."
            ) from error
        with client:
            try:
                pending = dask.as_completed(client.map(work, shards, pure=False), loop=client.loop)
                while not pending.is_empty():
                    self._wait_for_one(pending, client)
                    yield next(pending).result()
            except (dask.KilledWorker, dask.client.CancelledError, dask.comm.CommClosedError) as error:
                raise UserError(
                    "Dask gave up on a shard: its workers or scheduler died. Finished shards are kept: run again."
                ) from error

    def _wait_for_one(self, pending: Any, client: Any) -> None:
        """A scheduler without workers takes tasks, and would keep them for ever."""
        alone_since = None
        while not pending.has_ready():
            if client.nthreads():
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                note(f"the Dask scheduler has no workers. Waiting up to worker_wait_s={self.worker_wait_s:g} for one.")
            else:
                require(
                    time.monotonic() - alone_since < self.worker_wait_s,
                    f"The Dask scheduler at {self.scheduler} has no workers. Start some with dask worker, or raise "
                    "worker_wait_s. Finished shards are kept.",
                )
            time.sleep(0.1)
