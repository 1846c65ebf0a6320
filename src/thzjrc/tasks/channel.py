"""The task `channel`: beams from a known channel, for one receiver or several users."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor

from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.evaluation.rivals import PathFit
from thzjrc.models import Network
from thzjrc.models.batches import BeamBatch
from thzjrc.models.network import Beamformer, Objective
from thzjrc.models.plain_channel import ChannelModule, by_port, design_of
from thzjrc.models.recipes import parameters_of
from thzjrc.notes import note
from thzjrc.solvers import Design, Direct, Method, MMOAltMin, ZeroForcing
from thzjrc.solvers.score import solver_gain_db
from thzjrc.tasks.beams import BEAM_KEYS, BeamTask
from thzjrc.tasks.built_in import OnDemand
from thzjrc.tasks.channel_data import beam_data
from thzjrc.training.data import TaskData


class ChannelTask(BeamTask[Beamformer]):
    """From F_C and F_R, or from a noisy H, to F. It is projected onto the hardware before it is scored."""

    name = "channel"
    own_keys = (
        *BEAM_KEYS,
        "data.channel_error_db",
        "data.direction_error_deg",
        "data.buffer_mb",
        "data.samples",
        "user_power",
    )
    losses = ("labels", "score", "cost")

    def ideal_design(self, cases: BeamBatch) -> Design:
        return design_of(by_port(Direct(self.min_gain_db).search(cases.truth).precoder), cases.known)

    def baselines(self) -> Mapping[str, Method]:
        makers = {"direct": partial(Direct, self.min_gain_db), "mmo": MMOAltMin}
        if self.system.users:
            makers["hybrid_zf"] = partial(ZeroForcing, self.min_gain_db, hybrid=True)
        elif self.data.channel_error_db:
            makers["path_fit"] = partial(PathFit, self.min_gain_db)
        return OnDemand(makers)  # type: ignore[arg-type]

    @property
    def objective(self) -> Objective:
        """On a named task the loss is the score, unless `loss` says otherwise."""
        name = self.own_loss if isinstance(self.own_loss, str) else "score" if self.benchmark else None
        return Objective(name, self.min_gain_db, self.loss)

    def make_wrapper(self) -> ChannelModule:
        is_noisy = self.data.channel_error_db is not None
        # The solver's labels serve several users badly, and a noisy channel does not settle their phases.
        labels_suit = self.dataset and not (is_noisy or self.system.users or self.errors)
        return ChannelModule(self.system, self.scenario.eta, "labels" if labels_suit else "score", is_noisy)

    def model_options(self, kind: type[Network], options: Mapping[str, Any]) -> dict[str, Any]:
        """A network that can keep a gain is told a named task's floor."""
        is_open = "min_gain_db" in parameters_of(kind) and options.get("min_gain_db") is None
        return {"min_gain_db": self.min_gain_db} if is_open and self.objective.name == "score" else {}

    def describe_training(self, network: Beamformer) -> str:
        if callable(self.own_loss):
            return "The loss is your own."
        if self._loss_of(network) == "labels":
            return "The loss is the distance from the solver's labels. loss=score trains for the score instead."
        if self._loss_of(network) == "score":
            return "The loss is minus the score. loss=labels trains on the solver's labels instead."
        return "The loss is the solver's cost J." if self._loss_of(network) else "The loss is the network's own."

    def check(self, network: Beamformer) -> None:
        if self.errors and self._loss_of(network) == "labels":
            note(
                "the labels were solved for a perfect array, so errors= changes the scores but not what the network "
                "learns."
            )

    def _loss_of(self, network: Beamformer) -> str | None:
        return self.objective.name or getattr(network, "loss_name", "labels" if network.needs_labels else None)

    def why_store(self, kind: type[Network] | None) -> str | None:
        if not (kind and issubclass(kind, Beamformer)):
            return None
        name = self.objective.name
        return "trains on labels" if name == "labels" or (not name and kind.needs_labels) else None

    def make_data(self, network: Beamformer) -> TaskData:
        data = beam_data(self.scenario, self.data, self.dataset, bool(network.needs_dense_channel))
        data.warm_up = partial(self._warm_up, network)
        return data

    def _warm_up(self, network: Beamformer, batch: BeamBatch) -> None:
        """All that a step would otherwise ask of the host's solvers."""
        network.warm_up(batch.known)
        loss, truth = self._loss_of(network), batch.truth
        if loss in ("cost", None):
            Beamformer.warm_up(network, truth)
        elif loss == "labels" and batch.label is None:
            batch.label = LABEL_SOLVER(truth).precoder
        elif loss == "score" and self.min_gain_db is None and truth.targets.shape[1]:
            solver_gain_db(truth)

    def module_inputs(self, cases: BeamBatch) -> Tensor:
        return self.wrapper.pair(cases)[0]

    def evaluation_keys(self) -> dict[str, Any]:
        """Errors are those at the middle of the range that is trained on."""
        keys = super().evaluation_keys() | {"direction_error_deg": self.data.direction_error_deg / 2}
        return keys | ({"channel_error_db": sum(error_db) / 2} if (error_db := self.data.channel_error_db) else {})
