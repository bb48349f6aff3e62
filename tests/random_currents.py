"""Fluctuations, schedules and responses on the `random_chains`, against their master equation."""

import itertools
import math
import warnings

import numpy as np
from random_chains import KINDS, _unless_refused, draw
from scipy.linalg import expm
from small_chains import BruteForce

import klsmft as km


def jumps(brute, of):
    """The source, the target, the weight and the count of each move, or each parallel step."""
    number, found = {state: k for k, state in enumerate(brute.states)}, []

    def count(move):
        if of == "flux":
            return move.crossing.mean()
        return (move.text.split() == of.split()) / (1 if "|" in of else brute.size)

    for k, state in enumerate(brute.states):
        matches = {}
        for move in brute.moves(state):
            matches.setdefault(move.match, []).append((move.after, move.rate, count(move)))
        if brute.model.update != "parallel":
            found += [(k, number[x], w, q) for each in matches.values() for x, w, q in each]
            continue
        options = [[*x, (state, 1 - sum(w for _, w, _ in x), 0)] for x in matches.values()]
        for chosen in itertools.product(*options):
            after = (next((c[x] for c, *_ in chosen if c[x] != s), s) for x, s in enumerate(state))
            weight, total = math.prod(w for _, w, _ in chosen), sum(q for *_, q in chosen)
            found.append((k, number["".join(after)], max(weight, 0), total))
    source, target, weight, counts = np.reshape(found, (-1, 4)).T
    return source.astype(int), target.astype(int), weight, counts


def tilted(brute, of, s=0.0, power=0):
    """``[to, from]``: Σ weight × count^power × exp(s × count)."""
    source, target, weight, count = jumps(brute, of)
    matrix = np.zeros_like(brute.matrix)
    np.add.at(matrix, (target, source), weight * count**power * np.exp(s * count))
    return matrix


def variance(brute, of):
    """Noise of the moves themselves, plus twice the integral of their correlations."""
    first, second, p = tilted(brute, of, power=1), tilted(brute, of, power=2), brute.steady
    mean, kept = (first @ p).sum(), np.flatnonzero(p > 1e-40)
    block, excess = np.ix_(kept, kept), (first @ p - mean * p)[kept]
    if np.linalg.cond(regular := p[kept, None] - brute.matrix[block]) > 1e14:
        return np.nan  # there are several steady states
    later = np.linalg.solve(regular, excess)
    own = (second @ p).sum() - mean**2 * (brute.model.update == "parallel")
    return own + 2 * (first[block] @ later).sum()


def cumulant_function(brute, of, s):
    reached = np.linalg.matrix_power((brute.matrix != 0) + np.eye(len(brute.start)) > 0, 99)
    kept = np.ix_(*[np.flatnonzero(reached @ brute.start)] * 2)
    if brute.model.update == "parallel":
        return np.log(abs(np.linalg.eigvals(tilted(brute, of, s)[kept])).max())
    generator = tilted(brute, of, s) - np.diag(tilted(brute, of).sum(0))
    return np.linalg.eigvals(generator[kept]).real.max()


def chain(seed):
    """A model, its size and its density, a counted quantity, and the master equation."""
    with warnings.catch_warnings(action="ignore"):
        model, size, density, reservoirs = draw(seed)
        model = km.with_reservoirs(model, *reservoirs) if reservoirs else model
    counted = ["flux", *model.rules]
    of = counted[seed // len(KINDS) % 2 * (seed // 12 % len(counted))]
    return model, size, density, of, BruteForce(model, size, density)


def _judged(found, expected, scale):
    if np.isnan(found).any():
        return "refused"
    return "right" if np.allclose(found, expected, 1e-6, 1e-7 * scale + 1e-14) else "WRONG"


def check_fluctuations(seed):
    """For the variance at n = size and exactly, the cumulant function, and the response."""
    model, size, density, of, brute = chain(seed)
    options = {"size": size, "of": of, "initial": "0" if density is None else None}
    with warnings.catch_warnings(record=True, action="always") as caught:
        exact = km.solve_exact(model, size, density)
    several = any("stationary states" in str(each.message) for each in caught)
    gross = (tilted(brute, of, power=2) @ brute.steady).sum()

    def of_variance(calculate):
        return "unchecked" if several else _judged(calculate(), variance(brute, of), gross)

    def function():
        expected = [cumulant_function(brute, of, s) for s in (-2, 0.3, 3)]
        return _judged(exact.cumulant_function([-2, 0.3, 3], of), expected, abs(brute.matrix).max())

    def response():
        name, omega = list(model.parameters)[seed % len(model.parameters)], np.array([0.01, 1])
        found = km.frequency_response(model, size, name, omega, density, **options)
        step = {name: np.asarray(model.parameters[name]) + 1e-7}
        back = {name: np.asarray(model.parameters[name]) - 1e-7 * (np.min(step[name]) > 1e-6)}
        other, before = (BruteForce(model, size, density, values=x) for x in (step, back))
        h = np.max(step[name] - back[name])
        shifts = np.expm1(1j * omega) if model.update == "parallel" else 1j * omega
        driving, unit = (other.matrix - before.matrix) @ brute.steady / h, np.eye(len(brute.start))
        moved = np.linalg.solve(shifts[:, None, None] * unit - brute.matrix, driving + 0j)
        readings = [tilted(x, of, power=1).sum(0) for x in (brute, other, before)]
        expected = moved @ readings[0] + (readings[1] - readings[2]) @ brute.steady / h
        return _judged(found.reshape(2, -1).sum(1), expected, 100)

    with warnings.catch_warnings(action="ignore"):
        checks = (
            lambda: of_variance(lambda: km.current_variance(model, size, density, **options)),
            lambda: of_variance(lambda: exact.cumulants(2, of)[1]),
            function,
            response,
        )
        return tuple(map(_unless_refused, checks))


def driven(seed):
    """The same chain with one parameter scaled down for a part of each period; its master equation
    in both parts, and how long each lasts."""
    model, size, density, _, first = chain(seed)
    random = np.random.default_rng([30, seed])
    name = str(random.choice([k for k, x in model.parameters.items() if np.any(x)] or ["k0"]))
    lengths = 10 ** random.uniform(-1, 2, 2)
    lengths = np.ceil(lengths**0.5) if model.update == "parallel" else lengths
    value, factor = model.parameters[name], random.choice([0, 0.3])
    lower = km.PerSite(factor * value.values) if isinstance(value, km.PerSite) else factor * value
    schedule = km.Schedule({0: value, lengths[0]: lower}, period=lengths.sum())
    second = BruteForce(model, size, density, values={name: lower})
    return model.replace({name: schedule}), size, density, [first, second], lengths


def _propagator(brute, time):
    """Of the probabilities, and of their integral or sum over that time."""
    count = len(brute.start)
    both = np.block(
        [[brute.matrix, np.zeros((count, count))], [np.eye(count), np.zeros((count, count))]]
    )
    if brute.model.update == "parallel":
        return np.split(np.linalg.matrix_power(np.eye(2 * count) + both, int(time))[:, :count], 2)
    return np.split(expm(both * time)[:, :count], 2)


def repeating(parts, lengths):
    """The mean profiles of the density and the flux, once the state repeats."""
    (one, during_one), (two, during_two) = map(_propagator, parts, lengths)
    period = (two @ one).clip(0)
    for _ in range(60):
        period = period @ period
        period /= period.sum(0)
    first = period @ parts[0].start
    shares = during_one @ first / lengths.sum(), during_two @ one @ first / lengths.sum()
    flux = sum(p @ part.crossing for p, part in zip(shares, parts, strict=True))
    return parts[0].density(sum(shares)), flux


def check_driving(seed):
    """For `solve` at n = size, `solve_exact` and `evolve`."""
    with warnings.catch_warnings(action="ignore"):
        model, size, density, parts, lengths = driven(seed)
        options = {"size": size, "initial": "0" if density is None else None}

        def judged(state, expected):
            return _judged(
                np.append(state.density_profile, state.flux_profile), np.append(*expected), 1
            )

        def in_time():
            one, two = (_propagator(*each)[0] for each in zip(parts, lengths, strict=True))
            p = one @ two @ one @ parts[0].start
            found = km.evolve(model, size, density, times=lengths.sum() + lengths[0], **options)
            return judged(found, (parts[0].density(p), p @ parts[1].crossing))

        checks = (
            lambda: judged(km.solve(model, size, density, **options), repeating(parts, lengths)),
            lambda: judged(km.solve_exact(model, size, density), repeating(parts, lengths)),
            in_time,
        )
        return tuple(map(_unless_refused, checks))


def check_errors(seed, seeds=8, sweeps=20_000):
    """(simulated - exact) / error over some seeds: of the variance, and of a driven flux. NaN for a
    run that warns, or where there is nothing to measure."""
    model, size, density, of, brute = chain(seed)
    with warnings.catch_warnings(action="ignore"):
        light, _, _, parts, lengths = driven(seed)
    expected = variance(brute, of), repeating(parts, lengths)[1].mean()
    busy = (tilted(brute, of, power=2) @ brute.steady).sum() * 1e-6, 1e-6
    scores = np.full((2, seeds), np.nan)
    for which, k in itertools.product(range(2), range(seeds)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = km.simulate(
                [model, light][which], size, density, sweeps=sweeps, seed=100 * seed + k
            )
            found = run.flux if which else run.cumulants(2, of)[1]
        if not caught and abs(expected[which]) > max(busy[which], 1e-12):
            scores[which, k] = (found.value - expected[which]) / found.error
    return scores
