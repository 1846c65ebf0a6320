"""How much work goes into tuning the classical rivals, and into a report's curves."""

from dataclasses import dataclass

from thzjrc.errors import require


@dataclass(frozen=True)
class Effort:
    """Every published figure has these defaults.

    Attributes:
        tuning_positions: on which a look-up learns how far to trust its positions.
        prior_sites: random sites that a prior is taken from.
        tuning_sites: random sites that the pursuit's hedge is tuned on, for `hedge_steps`.
        probe_steps: for which probes are fitted to a prior.
        calibration_steps: of the climb in a calibration from pilots.
        slots: the points of the curve over pilot slots, and `pilot_snrs_db` those over their SNR.
        rounds: with `steps`, MMO-AltMin's budgets in the curve over time. `climbs` are the direct solver's.
        timed_cases: on which each budget is timed, in `timing_passes`.
        timing_repeats: of each row of a report, for its time.
    """

    tuning_positions: int = 256
    prior_sites: int = 8192
    tuning_sites: int = 2048
    hedge_steps: int = 500
    probe_steps: int = 200
    calibration_steps: int = 640
    slots: tuple[int, ...] = (1, 2, 4)
    pilot_snrs_db: tuple[int, ...] = (-20, -10, 0, 10, 20)
    rounds: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 7, 8, 10, 14, 20, 40, 100)
    steps: tuple[int, ...] = (1, 2, 3, 4, 6)
    climbs: tuple[int, ...] = (3, 5, 7, 10, 14, 20, 30, 45, 60, 80, 110, 160, 240)
    timed_cases: int = 3
    timing_passes: int = 4
    timing_repeats: int = 9


FULL = Effort()
QUICK = Effort(
    tuning_positions=24,
    prior_sites=256,
    tuning_sites=128,
    hedge_steps=10,
    probe_steps=5,
    calibration_steps=192,
    slots=(1, 2),
    pilot_snrs_db=(-20, 0),
    rounds=(1, 4, 20),
    steps=(2,),
    climbs=(3, 20),
    timed_cases=1,
    timing_passes=1,
    timing_repeats=1,
)


def effort_named(name: str) -> Effort:
    require(name in ("full", "quick"), f"effort={name} must be full or quick.")
    return QUICK if name == "quick" else FULL
