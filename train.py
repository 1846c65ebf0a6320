"""The job of `thzjrc-train` and `thzjrc.train`. It installs as `thzjrc.api.train_job`."""

if __name__ == "__main__":  # before the imports, so that --help need not wait for torch
    from thzjrc.cli import main

    raise SystemExit(main("train"))

from functools import partial

from thzjrc.api.model import Model
from thzjrc.api.planning import resolve
from thzjrc.config.settings import Settings
from thzjrc.models.recipes import own_random_state
from thzjrc.models.weights import snapshot
from thzjrc.training.attempt import attempt_at
from thzjrc.training.distributed import is_main_process, run_on_ranks
from thzjrc.training.job import Job, quiet_lightning, stopping_cleanly
from thzjrc.training.lit_network import LitNetwork


def train(settings: Settings) -> tuple[Job, Model]:
    """Takes a run to its end, from its saved state if it has one."""
    with own_random_state(), quiet_lightning(), stopping_cleanly() as stop:
        job, model = resolve(settings)  # each key takes effect, or is refused here
        stop.folder = job.run.folder
        with model.in_training(), job.claimed() as is_unfinished:
            if is_unfinished:
                run_on_ranks(partial(fit, job), job.run.trainer)
        if (trials := settings.values["report_trials"]) and is_main_process():
            from thzjrc.api.evaluate import brief_report  # which most runs need not import

            task = job.setup.task
            brief_report(model.trained(job.run.result, task), task, trials, job.run.folder / "report")
    return job, model


def fit(job: Job) -> None:
    """The work of each process."""
    network, data = job.setup.prepare(job.build, is_new=not job.origin["settings"].get("init"))
    network.origin = job.origin
    network.initial_state = snapshot(network) if job.keeps_initial_state else None
    module = LitNetwork(network, job.setup, job.optimizer, job.run.monitor)

    with quiet_lightning(), job.dashboards(network) as dashboards:
        with attempt_at(job.run, module, data, dashboards.for_lightning(), job.callbacks) as attempt:
            attempt.fit()
            scores = attempt.keep_best()
            scores = attempt.test() | scores
        attempt.save(scores, job.array)
        job.log_result(dashboards, scores)
