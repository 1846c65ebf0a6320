"""thzjrc-evaluate."""

from thzjrc.api.evaluate import evaluate_with
from thzjrc.api.settings import Settings
from thzjrc.moved import forwarder

__getattr__ = forwarder(__name__)


def run(request: Settings) -> None:
    report = evaluate_with(request)
    print(f"\n{report}\nwrote {report.page}")
