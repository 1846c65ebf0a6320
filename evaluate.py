"""The job of `thzjrc-evaluate` and `thzjrc.evaluate`. It installs as `thzjrc.api.evaluate_job`."""

if __name__ == "__main__":  # before the imports, so that --help need not wait for torch
    from thzjrc.cli import main

    raise SystemExit(main("evaluate"))

from thzjrc.api.entries import tasks_and_entries
from thzjrc.api.figures import write_figures
from thzjrc.api.request import Request, report_folder, resolve
from thzjrc.api.submissions import check_submission
from thzjrc.config.settings import Settings
from thzjrc.data_gen import open_dataset
from thzjrc.evaluation.board import score, write_report
from thzjrc.evaluation.dashboard import log_report
from thzjrc.evaluation.report import Report
from thzjrc.evaluation.submission import write_submission
from thzjrc.models.recipes import own_random_state
from thzjrc.models.weights import in_eval_mode


def evaluate(settings: Settings) -> Report:
    with report_folder(settings) as out, own_random_state(0):
        request = resolve(settings, out)  # each key takes effect, or is refused here
        if request.keys.submission:
            return check_submission(request)
        with in_eval_mode(request.networks.all):
            report = write_figures(request) if request.keys.figures else scored_report(request)
        as_it_ran = request.settings.values | report.metrics.get("definition", {})
        as_it_ran |= {"trials": report.metrics.get("trials", request.keys.trials)}
        with request.loggers.dashboards("evaluate", request.out, as_it_ran) as dashboards:
            if dashboards and as_it_ran["dataset"]:
                dashboards.dataset(open_dataset(as_it_ran["dataset"]), is_input=True)
            log_report(dashboards, report, request.networks)
    return report


def scored_report(request: Request) -> Report:
    """Every entry meets the same cases of its task. A beamformer and a finder make two tables on one page."""
    boards = [score(scorer, entries) for scorer, entries in tasks_and_entries(request)]
    if request.keys.publish:
        boards[0].publish()
    report = write_report(boards, [*request.facts, *request.networks.notes], request.out)
    if boards[0].task.benchmark:
        write_submission(request.out, boards[0], request.command)
    report.write_numbers()
    return report
