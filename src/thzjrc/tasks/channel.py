"""The task `channel`: beams from a known channel, for one receiver or several users."""

from collections.abc import Mapping
from functools import partial

from thzjrc.evaluation.rivals import PathFit
from thzjrc.models.network import Objective
from thzjrc.models.plain_channel import ChannelModule
from thzjrc.solvers import Direct, Method, MMOAltMin, ZeroForcing
from thzjrc.tasks.beams import BeamTask
from thzjrc.tasks.built_in import OnDemand
from thzjrc.tasks.reports.channel import ChannelScorer
from thzjrc.tasks.setups.channel import ChannelSetup


class ChannelTask(BeamTask):
    """From F_C and F_R, or from a noisy H, to F. It is projected onto the hardware before it is scored."""

    name = "channel"
    _setup_class = ChannelSetup
    _scorer_class = ChannelScorer

    def baselines(self) -> Mapping[str, Method]:
        makers = {"direct": partial(Direct, self.min_gain_db), "mmo": MMOAltMin}
        if self.system.users:
            makers["hybrid_zf"] = partial(ZeroForcing, self.min_gain_db, hybrid=True)
        elif self.data.channel_error_db and self.system.array == "gosa":
            makers["path_fit"] = partial(PathFit, self.min_gain_db)
        return OnDemand(makers)  # type: ignore[arg-type]

    @property
    def _objective(self) -> Objective:
        """On a named task the loss is the score, unless `loss` says otherwise."""
        loss = self._run_settings.loss
        name = loss if isinstance(loss, str) else "score" if self.benchmark else None
        return Objective(name, self.min_gain_db, self.loss)

    def _wrapper(self) -> ChannelModule:
        is_noisy = self.data.channel_error_db is not None
        # The solver's labels serve several users badly, and a noisy channel does not settle their phases.
        labels_suit = self.dataset and not (is_noisy or self.system.users or self.errors)
        return ChannelModule(self.system, self.scenario.eta, "labels" if labels_suit else "score", is_noisy)
