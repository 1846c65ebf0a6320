"""thzjrc-evaluate."""

from thzjrc.api.evaluate import evaluate_with
from thzjrc.compat.moved import forwarder
from thzjrc.config.settings import Settings

__getattr__ = forwarder(__name__)


def run(request: Settings) -> None:
    report = evaluate_with(request)
    print(f"\n{report}\nwrote {report.page}")
