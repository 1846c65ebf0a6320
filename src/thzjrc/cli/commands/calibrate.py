"""thzjrc-calibrate."""

from thzjrc.api.calibrate import calibrate_with
from thzjrc.config.settings import Settings


def run(settings: Settings) -> None:
    print(calibrate_with(settings))
