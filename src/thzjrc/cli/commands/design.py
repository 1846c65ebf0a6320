"""thzjrc-design."""

from thzjrc.api.design import design_with
from thzjrc.compat.moved import forwarder
from thzjrc.config.settings import Settings

__getattr__ = forwarder(__name__)


def run(request: Settings) -> None:
    print(design_with(request))
    if request.values["out"]:
        print(f"wrote {request.values['out']}")
