"""The task `moving_user` for Gymnasium: ``gymnasium.make("thzjrc.gym:thzjrc/Tracking-v0")``."""

from thzjrc.errors import import_extra

import_extra("gymnasium", "gym").register(
    "thzjrc/Tracking-v0", entry_point="thzjrc.tasks.tracking.environment:TrackingEnv"
)
