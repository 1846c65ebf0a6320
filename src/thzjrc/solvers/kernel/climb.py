"""The twin of the direct solver's loop over `ascent.ascend`.

F is never formed. A step passes over the ports twice: for XᴴX and XᴴS, and to turn the phases of X.
"""

import numpy as np
from numpy import uint64

from thzjrc.solvers.constants import CHECK_EVERY, MARGIN_DB, PRICE_RANGE, RIDGE, ROUNDING_MARGIN_DB
from thzjrc.solvers.kernel.rows import (
    Array,
    announced,
    baseband_of,
    clear,
    combine,
    compiled,
    correlate,
    load,
    new_rows,
    place,
    reach_of,
    take,
    workspace,
)
from thzjrc.solvers.kernel.slopes import (
    find_links,
    hold_links,
    price_targets,
    rate_slope,
    size_step,
    sum_rate_slope,
    target_powers,
)
from thzjrc.solvers.kernel.small import cholesky, product, scale_to_full_power, solve

SAFETY_DB = 2e-3  # above the floor; covers single precision, and the 16-bit phases of a store
SETTLED_DB = 0.02
SETTLED_STEPS = 8


@announced("the direct solver")
def climb_batch(
    channel: Array,
    steering: Array,
    starts: Array,
    span: int,
    f_rfs: Array,
    f_bbs: Array,
    floors_db: Array,
    weights: Array,
    noise: float,
    phase_bits: int,
    schedule: Array,
    tolerance: float,
    prices: Array,
    earlier: Array | None = None,
    turns: bool = True,
) -> tuple[Array, Array, Array, Array]:
    """Climb on each case of `channel` and `steering`, both ``[case, subcarrier, vector, tx]``.

    `weights` is empty for one receiver. `f_rfs`, transposed, and `f_bbs` hold the starts. Returns the best
    of each, the rate after each step, and whether each case converged. A `schedule` with a sixth column, of aims
    over the floor, is a network's: it is followed to its end, and the last design is returned. Its momentum comes
    from the `earlier` F_RF. `prices`, ``[case, target]``, are moved in place. Without `turns`, only F_BB climbs.
    """
    cases, subcarriers, _, ports = channel.shape
    f_rfs, f_bbs = f_rfs.copy(), f_bbs.swapaxes(1, 2).reshape(cases, len(starts), -1).astype(complex, "C") / ports**0.5
    rates, converged = np.full((cases, len(schedule) + 1), np.nan), np.zeros(cases, bool)
    space, reach, _ = workspace(5, starts, span, ports)
    (analog, previous, pull, trial, zeros), levels = space, 2**phase_bits * (phase_bits > 0)
    allowed = np.exp(2j * np.pi * np.arange(levels) / max(levels, 1))
    for case in range(cases):
        rows = len(weights) or 1 + int(np.flatnonzero(channel[case].any((0, 2))).max(initial=0))
        vectors = np.concatenate([channel[case, :, :rows], steering[case]], 1).reshape(-1, ports)
        sources, source_reach = new_rows(len(vectors), ports), reach_of(np.zeros(1, int), np.array([ports]))
        clear(space, reach)
        load(vectors, sources)
        place(f_rfs[case], reach, analog)
        place((f_rfs if earlier is None else earlier)[case], reach, previous)
        converged[case] = _climb(
            analog, reach, starts, sources, source_reach.repeat(len(vectors), 0), f_rfs[case], f_bbs[case], rates[case],
            subcarriers, rows, span, floors_db[case], weights, noise, allowed, schedule, tolerance, prices[case], turns,
            (previous, pull, trial, zeros),
        )  # fmt: skip
    return f_rfs, baseband_of(f_bbs, subcarriers, ports), rates, converged


@compiled
def _climb(
    analog: Array,
    reach: Array,
    starts: Array,
    sources: Array,
    source_reach: Array,
    best_f_rf: Array,
    best_f_bb: Array,
    rates: Array,
    subcarriers: int,
    rows: int,
    span: int,
    floor_db: float,
    weights: Array,
    noise: float,
    allowed: Array,
    schedule: Array,
    tolerance: float,
    prices: Array,
    turns: bool,
    work: tuple,
) -> bool:
    (chains, wide), count = best_f_bb.shape, len(sources) // subcarriers
    previous, pull, trial, zeros = work
    streams, targets, ports = wide // subcarriers, count - rows, best_f_rf.shape[1]
    gram, seen = np.empty((chains, chains), np.complex128), np.empty((chains, len(sources)), np.complex128)
    links = np.empty((subcarriers, count, streams), np.complex128)
    slope, useful, shrink = np.empty_like(links), np.empty(subcarriers), np.empty(subcarriers)
    stiffness, powers = np.empty((subcarriers, len(weights))), np.empty(targets)
    scores = (links, rows, ports, weights, noise, slope, useful, stiffness, powers)
    f_bb, best, aim_db, settled = best_f_bb.copy(), -np.inf, floor_db + MARGIN_DB, 0
    is_network = schedule.shape[1] > 5
    yes, no = np.bool_(True), np.bool_(False)  # literals would compile the callees again

    for step in range(len(rates)):
        if turns or not step:
            correlate(analog, reach, analog, reach, yes, gram)
            correlate(analog, reach, sources, source_reach, no, seen)
        factor = cholesky(gram, RIDGE * span)
        if step and len(weights):
            hold_links(factor, seen, f_bb, links, stiffness, slope)
        scale_to_full_power(f_bb, gram, streams)

        offered, offer, rate, gain_db = analog, f_bb, -np.inf, -np.inf
        is_check = step > 0 and step % CHECK_EVERY == 0
        if len(allowed) and is_check:
            offered, offer, trial_seen = trial, f_bb.copy(), np.empty_like(seen)
            _round(analog, reach, starts, span, allowed, streams, trial, offer)
            correlate(trial, reach, sources, source_reach, no, trial_seen)
            rate, gain_db = _score(trial_seen, offer, scores)
        rates[step], own_gain_db = _score(seen, f_bb, scores)
        if not len(allowed):
            rate, gain_db = rates[step], own_gain_db
        elif is_check and targets:  # aim higher by what the rounding loses
            aim_db = (3 * aim_db + floor_db + ROUNDING_MARGIN_DB + own_gain_db - gain_db) / 4
        merit = gain_db - floor_db - SAFETY_DB if gain_db < floor_db + SAFETY_DB else rate
        if step == len(schedule) if is_network else merit > best:
            best = merit
            take(offered, reach, best_f_rf)
            for j in range(chains):
                for column in range(wide):
                    best_f_bb[j, column] = offer[j, column]

        is_still = step > 0 and abs(rates[step] - rates[step - 1]) < tolerance
        settled = settled + 1 if is_still and best >= 0 and _prices_rest(prices, own_gain_db - aim_db) else 0
        if settled >= SETTLED_STEPS:
            return True
        if step == len(schedule):
            break

        if is_network:
            aim_db = floor_db + schedule[step, 5]
        wanted = 10 ** (aim_db / 10) * streams / ports
        price_targets(links, powers, wanted, prices, schedule[step, 3], schedule[step, 4], slope)
        size_step(links, rows, useful, schedule[step, 0], slope, stiffness, shrink)
        before = f_bb.copy()
        _refit(factor, gram, seen, slope, shrink, f_bb)
        if len(weights):
            hold_links(factor, seen, f_bb, links, stiffness, slope)
            find_links(seen, f_bb, links)
        if not turns:
            continue
        size = schedule[step, 1] / max(1.0, chains * span / ports / streams)
        on_chains, on_sources = _pull_weights(before, f_bb, slope, shrink, size, reach)
        combine(trial, reach, zeros, sources, source_reach, on_sources)
        combine(pull, reach, trial, analog, reach, on_chains)
        _turn(analog, previous, pull, starts, span, np.float32(schedule[step, 2]))
    return False


@compiled
def _score(seen: Array, f_bb: Array, scores: tuple) -> tuple[float, float]:
    """The rate and the weakest gain. It leaves the links, the rate's slope and the targets' powers in `scores`."""
    links, rows, ports, weights, noise, slope, useful, stiffness, powers = scores
    find_links(seen, f_bb, links)
    gain_db = target_powers(links, ports, powers)
    if len(weights):
        return sum_rate_slope(links, weights, noise, slope, useful, stiffness), gain_db
    return rate_slope(links, rows, noise, slope, useful), gain_db


@compiled
def _prices_rest(prices: Array, surplus_db: float) -> bool:
    """The weakest target is on the floor, or the floor costs nothing."""
    highest = -np.inf
    for price in prices:
        highest = max(highest, price)
    return abs(surplus_db) < SETTLED_DB or highest <= PRICE_RANGE[0]


@compiled
def _refit(factor: tuple, gram: Array, seen: Array, slope: Array, shrink: Array, f_bb: Array) -> None:
    subcarriers, sources, streams = slope.shape
    change = product(gram, f_bb)
    for j in range(len(f_bb)):
        for m in range(subcarriers):
            for stream in range(streams):
                entry = -shrink[m] * change[j, m * streams + stream]
                for k in range(sources):
                    entry += seen[j, m * sources + k] * slope[m, k, stream]
                change[j, m * streams + stream] = entry
    solve(factor, change)
    for j in range(len(f_bb)):
        for column in range(f_bb.shape[1]):
            f_bb[j, column] += change[j, column]


@compiled
def _pull_weights(
    before: Array, f_bb: Array, slope: Array, shrink: Array, size: float, reach: Array
) -> tuple[Array, Array]:
    """The pull of `Iterate.turn` on each chain, as a sum over the chains that share its ports and over the sources."""
    (subcarriers, sources, streams), chains = slope.shape, len(f_bb)
    on_chains = np.zeros((chains, chains), np.complex128)
    on_sources = np.zeros((subcarriers * sources, chains), np.complex128)
    loads, mean = np.zeros(chains), 0.0
    for j in range(chains):
        for column in range(f_bb.shape[1]):
            loads[j] += f_bb[j, column].real ** 2 + f_bb[j, column].imag ** 2
        mean += loads[j] / chains
    for j in range(chains):
        first, end = j, j + 1
        while first > 0 and reach[first - 1, 1] > reach[j, 0]:
            first -= 1
        while end < chains and reach[end, 0] < reach[j, 1]:
            end += 1
        scale = size / (loads[j] + 0.01 * mean + 1e-20)
        for m in range(subcarriers):
            for stream in range(streams):
                column = m * streams + stream
                scaled = f_bb[j, column].conjugate() * scale
                for k in range(first, end):
                    on_chains[k, j] += scaled * ((1 - shrink[m]) * before[k, column] - f_bb[k, column])
                for k in range(sources):
                    on_sources[m * sources + k, j] += scaled * slope[m, k, stream]
    return on_chains, on_sources


@compiled
def _turn(analog: Array, previous: Array, pull: Array, starts: Array, span: int, momentum: np.float32) -> None:
    for j in range(len(analog)):
        for part in range(2):
            for n in range(uint64(starts[j]), uint64(starts[j] + span)):
                now = analog[j, part, n]
                pull[j, part, n] += now + momentum * (now - previous[j, part, n])
                previous[j, part, n] = now
        for n in range(uint64(starts[j]), uint64(starts[j] + span)):
            x, y = pull[j, 0, n] + np.float32(1e-12), pull[j, 1, n]
            shrink = np.float32(1) / np.sqrt(x * x + y * y)
            analog[j, 0, n], analog[j, 1, n] = x * shrink, y * shrink


@compiled
def _round(
    analog: Array, reach: Array, starts: Array, span: int, allowed: Array, streams: int, rounded: Array, f_bb: Array
) -> None:
    """The twin of `Design.on_hardware`: the nearest `allowed` phasors into `rounded`, and `f_bb` refitted to them."""
    per_radian = np.float32(len(allowed) / (2 * np.pi))
    for j in range(len(analog)):
        for n in range(uint64(reach[j, 0]), uint64(reach[j, 1])):
            rounded[j, 0, n] = rounded[j, 1, n] = 0
        for n in range(uint64(starts[j]), uint64(starts[j] + span)):
            level = int(np.rint(np.arctan2(analog[j, 1, n], analog[j, 0, n]) * per_radian)) & (len(allowed) - 1)
            rounded[j, 0, n], rounded[j, 1, n] = allowed[level].real, allowed[level].imag
    gram = np.empty((len(analog), len(analog)), np.complex128)
    correlate(rounded, reach, analog, reach, np.bool_(False), gram)
    fitted = product(gram, f_bb)
    correlate(rounded, reach, rounded, reach, np.bool_(True), gram)
    solve(cholesky(gram, RIDGE * span), fitted)
    scale_to_full_power(fitted, gram, streams)
    for j in range(len(f_bb)):
        for column in range(f_bb.shape[1]):
            f_bb[j, column] = fitted[j, column]
