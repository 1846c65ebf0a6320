"""The key `logger`."""

from dataclasses import replace

from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.settings import from_plain
from thzjrc.training.tracking import Tracking


def tracking_of(settings: Settings) -> Tracking:
    """With any of Lightning's loggers that the call was given as objects."""
    given = tuple(settings.objects.get("loggers", ()))
    for each in given:
        require(
            hasattr(each, "log_metrics"),
            f"logger={each!r} is neither a name nor one of Lightning's loggers. Give wandb, csv or a logger.",
        )
    keys = settings.values["logger"]
    return replace(from_plain(Tracking, keys | {"others": keys["_others"]}, "logger"), given=given)
