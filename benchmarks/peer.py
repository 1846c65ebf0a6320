"""The peer: the same alternation in NumPy, with pymanopt's conjugate gradient as the F_RF step.

It gets a hand-written gradient, no Kronecker matrix, and our start.
"""

import numpy as np
import pymanopt
import torch
from pymanopt.manifolds import ComplexCircle
from pymanopt.optimizers import ConjugateGradient

from thzjrc.physics.precoders import joint_precoder
from thzjrc.physics.wiring import chain_ports
from thzjrc.solvers import Design, Problem
from thzjrc.solvers.problem import RIDGE, side_by_side
from thzjrc.solvers.start import matched_band


def pymanopt_design(problem: Problem, outer: int = 10, inner: int = 20) -> Design:
    system, eta = problem.system, problem.eta
    bands = matched_band(joint_precoder(problem.comm, problem.radar, eta, problem.comm), system).numpy()
    inside = (chain_ports(system).numpy() * system.rf_chains + np.arange(system.rf_chains)[:, None]).ravel()
    shape = (system.tx_ports, system.rf_chains)
    manifold = ComplexCircle(len(inside))
    # pymanopt counts the starting point as an iteration.
    optimizer = ConjugateGradient(beta_rule="PolakRibiere", max_iterations=inner + 1, verbosity=0)

    def dense(point: np.ndarray) -> np.ndarray:
        matrix = np.zeros(shape, complex)
        matrix.ravel()[inside] = point
        return matrix

    def fit(analog: np.ndarray, goal: np.ndarray, previous: np.ndarray | float) -> np.ndarray:
        weight, adjoint = RIDGE * system.chain_span, analog.conj().T
        return np.linalg.solve(adjoint @ analog + weight * np.eye(shape[1]), adjoint @ goal + weight * previous)

    def mix(comm: np.ndarray, radar: np.ndarray, precoder: np.ndarray) -> np.ndarray:
        lit = np.stack(np.hsplit(radar.conj().T @ precoder, system.subcarriers))
        left, _, right = np.linalg.svd(lit, full_matrices=False)
        return eta * comm + (1 - eta) * radar @ np.hstack(left @ right)

    def descend(point: np.ndarray, f_bb: np.ndarray, goal: np.ndarray) -> np.ndarray:
        quadratic, linear = f_bb @ f_bb.conj().T, (goal @ f_bb.conj().T).ravel()[inside]

        @pymanopt.function.numpy(manifold)
        def cost(x: np.ndarray) -> float:
            return np.vdot(x, (dense(x) @ quadratic).ravel()[inside] - 2 * linear).real

        @pymanopt.function.numpy(manifold)
        def gradient(x: np.ndarray) -> np.ndarray:
            return 2 * ((dense(x) @ quadratic).ravel()[inside] - linear)

        return optimizer.run(pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=point).point

    f_rfs, f_bbs = [], []
    for band, comm, radar in zip(bands, side_by_side(problem.comm).numpy(), problem.radar.numpy(), strict=True):
        point, comm, radar = band.ravel().astype(complex), comm.astype(complex), radar.astype(complex)
        goal = mix(comm, radar, comm)
        f_bb = fit(dense(point), goal, 0.0)
        for _ in range(outer):
            point = descend(point, f_bb, goal)
            goal = mix(comm, radar, dense(point) @ f_bb)
            f_bb = fit(dense(point), goal, f_bb)
        f_rfs.append(dense(point) / np.sqrt(shape[0]))
        f_bbs.append(np.hsplit(f_bb, system.subcarriers))
    return Design(*(torch.from_numpy(np.array(part, np.complex64)) for part in (f_rfs, f_bbs))).at_full_power()
