"""thzjrc-inspect."""

from thzjrc.api.inspect import inspect_with
from thzjrc.compat.moved import forwarder
from thzjrc.config.settings import Settings
from thzjrc.data_gen.records import advice
from thzjrc.errors import require

__getattr__ = forwarder(__name__)


def run(request: Settings) -> None:
    overview = inspect_with(request)
    print(overview)
    require(
        overview.is_complete or not request.values["verify"],
        f"{len(overview.faults)} shard(s) of {overview.path} are not whole, first {next(iter(overview.faults), '')}. "
        + advice(overview.path),
    )
