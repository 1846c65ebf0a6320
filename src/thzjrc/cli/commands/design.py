"""thzjrc-design."""

from thzjrc.api.design import design_with
from thzjrc.config.settings import Settings


def run(settings: Settings) -> None:
    print(design_with(settings))
    if settings.values["out"]:
        print(f"wrote {settings.values['out']}")
