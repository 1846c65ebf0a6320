"""Arrays, channels, radar and metrics: pure functions on torch tensors with leading batch axes."""

from thzjrc.physics.arrays import azimuth_cut, steering
from thzjrc.physics.channel import Paths, compact_channel, covariance_factor, dense_channel, sample_paths
from thzjrc.physics.echoes import RadarReceiver
from thzjrc.physics.measurement import Measurement
from thzjrc.physics.metrics import (
    beampattern,
    mmse_combiner,
    objective,
    rate_after_combining,
    spectral_efficiency,
    target_gain,
    user_rates,
    weakest_gain_db,
)
from thzjrc.physics.pilots import Probes, Sounding
from thzjrc.physics.precoders import comm_precoder, radar_precoder
from thzjrc.physics.propagation import Propagation, path_loss_db
from thzjrc.physics.rays import Rays
from thzjrc.physics.room import Room
from thzjrc.physics.scene import Scene, sample_targets
from thzjrc.physics.system import System
from thzjrc.physics.wiring import connection_mask

__all__ = [
    "Measurement",
    "Paths",
    "Probes",
    "Propagation",
    "RadarReceiver",
    "Rays",
    "Room",
    "Scene",
    "Sounding",
    "System",
    "azimuth_cut",
    "beampattern",
    "comm_precoder",
    "compact_channel",
    "connection_mask",
    "covariance_factor",
    "dense_channel",
    "mmse_combiner",
    "objective",
    "path_loss_db",
    "radar_precoder",
    "rate_after_combining",
    "sample_paths",
    "sample_targets",
    "spectral_efficiency",
    "steering",
    "target_gain",
    "user_rates",
    "weakest_gain_db",
]
