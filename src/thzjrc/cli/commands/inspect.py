"""thzjrc-inspect."""

from thzjrc.api.inspect import inspect_with
from thzjrc.config.settings import Settings
from thzjrc.data_gen.records import advice
from thzjrc.errors import require


def run(settings: Settings) -> None:
    overview = inspect_with(settings)
    print(overview)
    require(
        overview.is_complete or not settings.values["verify"],
        f"{len(overview.faults)} shard(s) of {overview.path} are not whole, first {next(iter(overview.faults), '')}. "
        + advice(overview.path),
    )
