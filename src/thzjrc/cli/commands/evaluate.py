"""thzjrc-evaluate."""

from thzjrc.api.evaluate_job import evaluate
from thzjrc.config.settings import Settings


def run(settings: Settings) -> None:
    report = evaluate(settings)
    print(f"\n{report}\nwrote {report.page}")
