import numpy as np
import pytest
import torch

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation import MaximumLikelihood, Music, SearchGrid, cramer_rao_bound, direction_errors
from thzjrc.physics import RadarReceiver, Scene, System

pytestmark = pytest.mark.quick


RECEIVER = RadarReceiver.seeded(System())


def scenes(count, **scene):
    scenario = Scenario(scene=Scene(resolution=0, separation=4, **scene))
    return scenario.targets(Purpose.EVALUATION, ((k, 0) for k in range(count)))


def errors(finder, targets, snr_db=10, coherent=False):
    echoes = RECEIVER.listen(targets, snr_db, 100, coherent, np.random.default_rng(0))
    return direction_errors(finder(echoes, 3), targets)


def test_music_comes_close_to_the_bound():
    targets = scenes(100)
    ratio = errors(Music(RECEIVER), targets).square().mean() / cramer_rao_bound(RECEIVER, targets, 10, 100).mean()
    assert 0.8 < ratio < 1.5


def test_music_finds_both_angles():
    assert (
        errors(Music(RECEIVER, SearchGrid(elevation=(50, 70), step=0.25)), scenes(10, elevation=(50, 70))).max() < 0.5
    )


def test_coherent_echoes_defeat_music_but_not_maximum_likelihood():
    music, ml = (errors(kind(RECEIVER), scenes(30), coherent=True).amax(1) <= 1 for kind in (Music, MaximumLikelihood))
    assert music.float().mean() < 0.4 and ml.float().mean() > 0.9


def test_bound_is_the_inverse_of_the_numerical_fisher_information():
    def covariance(values):  # azimuth, elevation, echo power, noise power
        response = RECEIVER.response(values[None, :2])
        return values[2] * response @ response.mH + values[3] * torch.eye(16)

    point = torch.tensor([20.0, 60.0, 0.5, 1.0], dtype=torch.float64)
    inverse = torch.linalg.inv(covariance(point))
    slopes = [
        inverse @ (covariance(point + step) - covariance(point - step)) / 2e-5 for step in 1e-5 * torch.eye(4).double()
    ]
    fisher = 50 * torch.tensor([[(a @ b).trace().real for a in slopes] for b in slopes])
    bound = cramer_rao_bound(RECEIVER, point[None, None, :2], 10 * np.log10(0.5), 50, with_elevation=True)
    assert bound.flatten().tolist() == pytest.approx(torch.linalg.inv(fisher).diag()[:2].tolist(), rel=1e-3)


def test_errors_pair_each_target_with_its_own_estimate():
    targets = torch.tensor([[[10.0, 90.0], [30.0, 90.0]]])
    assert direction_errors(targets.flip(1) + torch.tensor([0.5, 0]), targets).tolist() == [[0.5, 0.5]]
