"""Telling whether a network has seen a channel, in whatever file, order, scale or form it comes again."""

import base64
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from thzjrc.physics import Paths, System, covariance_factor, steering
from thzjrc.physics.linalg import complex_gaussian

SIZE = 4  # numbers in a signature
TOLERANCE = 2e-4  # far above rounding; two unrelated channels come this close once in 10^14 pairs


def matrix_signatures(system: System, channel: Tensor) -> np.ndarray:
    """For ``[sample, subcarrier, rx, tx]``, a few fixed projections of each receiver: ``[sample, receiver, SIZE]``."""
    middle = channel[:, channel.shape[1] // 2]
    return _projections(middle if system.users else _mixture(middle.shape[1]) @ middle)


def path_signatures(system: System, paths: Paths) -> np.ndarray:
    """The same numbers from paths, without building the matrices."""
    link, middle = system.one_link, system.subcarriers // 2
    others = set(range(link.subcarriers + len(link.null_subcarriers))) - {link.live_subcarriers[middle]}
    link = replace(link, subcarriers=1, null_subcarriers=tuple(others))
    paths = replace(paths, gain=paths.gain[..., middle : middle + 1, :])
    receive = _mixture(link.rx_ports) @ steering(link, paths.arrival, "rx", wideband=True)
    return _projections((receive @ covariance_factor(link, paths)).flatten(1, -2))


def packed(signatures: np.ndarray) -> str:
    return base64.b64encode(signatures.astype("<f4").tobytes()).decode()


def unpacked(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f4").reshape(-1, SIZE)


def recognised(signatures: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each sample, whether any of its receivers is among the `known` ones."""
    distances = scipy.spatial.KDTree(known).query(signatures, p=np.inf, distance_upper_bound=TOLERANCE)[0]
    return (np.isfinite(distances) & signatures.any(-1)).any(-1)


def first_copies(signatures: np.ndarray) -> np.ndarray:
    """For each sample, the first one that shares a receiver's channel with it, directly or through others."""
    samples, receivers = np.nonzero(signatures.any(-1))
    # Rounding makes a heap of copies a few points, which have few pairs.
    points, point = np.unique(signatures[samples, receivers].round(5), axis=0, return_inverse=True)
    pairs = scipy.spatial.KDTree(points).query_pairs(TOLERANCE, p=np.inf, output_type="ndarray")
    count = len(signatures)
    links = np.concatenate([np.c_[samples, count + point.ravel()], count + pairs])
    graph = scipy.sparse.coo_matrix((np.ones(len(links)), links.T), (count + len(points),) * 2)
    group = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][:count]
    return np.unique(group, return_index=True)[1][np.unique(group, return_inverse=True)[1]]


def _mixture(ports: int) -> Tensor:
    return complex_gaussian(np.random.default_rng(1), 1, ports)


def _projections(rows: Tensor) -> np.ndarray:
    rows = rows.to(torch.complex128)
    length = torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_min(1e-300)
    return ((rows @ complex_gaussian(np.random.default_rng(2), rows.shape[-1], SIZE).to(rows)).abs() / length).numpy()
