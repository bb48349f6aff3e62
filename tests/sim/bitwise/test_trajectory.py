"""The bitwise kernel against a plain loop over one lattice, fed the same random numbers."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import klsmft as km
from klsmft.sim import plan_simulation
from klsmft.sim.bitwise import circuit, kernel, layers, random_numbers
from klsmft.sim.drivers.layers import draw_intervals
from klsmft.sim.drivers.segments import segments_of

OVERLAPPING = {
    "10 -> 01": "q",
    "1*0 -> 0*1": 0.7,
    "110 -> 101": 2.5,
    "12 -> 21": 0.4,
    "020 -> 002": 1,
    "0 -> 2": 0.1,
    "21 -> 01": "q / 3",
}
CASES = {
    "ring, full lines": (km.KLS(J=np.linspace(-1, 1, 300), E=3, T=0.9), 700, 0.4),
    "torus": (km.KLS(J=np.linspace(-1, 1, 5), E=1, T=3, dim=2), (5, 4), 0.5),
    "overlapping rules": (km.Model(OVERLAPPING, {"q": np.linspace(0, 2, 70)}), 9, (0.3, 0.2)),
}


def splitmix(key, place):
    z = (key + place * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def accepts(word, offset, probability):
    lead, rest = divmod(64 * Fraction(probability), 1)
    stratum, digit = (word + offset) % 64, 65 - word.bit_length()
    return stratum < lead or (stratum == lead and math.floor(rest * 2**digit) % 2 == 1)


def plain_loop(plan, point, lattice):
    """One lattice, one attempt at a time, with the rules matched as they are written."""
    (number,), (layer,) = (index[:, point] for index in plan.layout.positions)
    moves = plan.circuit.moves
    along, across = plan.shape
    lattice, shift = lattice.reshape(plan.shape).tolist(), np.zeros(2, int)
    for count, segment in enumerate(segments_of(plan, 0)):
        drawn = draw_intervals(
            plan, segment, plan.generator(int(number), 0, count), plan.attempts_per_sweep
        )
        for steps, key, movers, shifts in zip(*drawn, strict=True):
            shift += layers.unpack(movers)[:, layer] @ shifts
            for step in range(steps):
                place, variates = (splitmix(int(key), 2 * step + i) for i in (0, 1))
                move, rest = divmod(place % 2**32 * len(moves), 2**32)
                x, y = ((place >> 32) * along >> 32) + shift[0], (rest * across >> 32) + shift[1]
                for rule in moves[move].rules:
                    at = [((x + dx) % along, (y + dy) % across) for dx, dy in rule.sites]
                    if tuple(lattice[i][j] for i, j in at) == rule.before:
                        rate = plan.rates[point, plan.dynamics.rates.index(rule.rate)]
                        if accepts(variates, 23 * point, rate / plan.clock):
                            for (i, j), state in zip(at, rule.after, strict=True):
                                lattice[i][j] = state
                        break
    return np.ravel(lattice)


@pytest.mark.rounding
@pytest.mark.parametrize("case", CASES)
def test_the_trajectory_is_that_of_a_plain_loop(case):
    settings = {"times": [0, 3.5, 14], "replicas": 1, "seed": 3}
    history = km.simulate(*CASES[case], **settings).snapshots()
    plan = plan_simulation(*CASES[case], **settings)
    for point in (0, len(history) // 3, len(history) - 1):
        first, _, last = history[point]
        assert (first != last).any()
        np.testing.assert_array_equal(plain_loop(plan, point, first), last.ravel())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_checkerboard_gives_the_same_trajectory(case, monkeypatch):
    settings = {"times": [0, 3.5, 14], "replicas": 1, "seed": 3}
    serial = km.simulate(*CASES[case], **settings)
    monkeypatch.setattr(kernel, "SERIAL_PLATFORMS", ())
    at_once = km.simulate(*CASES[case], **settings)
    np.testing.assert_array_equal(at_once.snapshots(), serial.snapshots())
    np.testing.assert_array_equal(at_once.flux_series.value, serial.flux_series.value)


def test_the_generator_is_splitmix64():
    words = random_numbers.random_words(np.uint64(0), np.arange(1, 3, dtype=np.uint64))
    assert words.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_every_layer_accepts_with_its_rate_however_small():
    rates = np.array([0, 1, 0.5, 1 / 3, 1 - 1e-9, *np.exp([-5, -20, -30, -40])])
    logic = circuit.compile_rules(km.TASEP()._dynamics)
    table = random_numbers.acceptance_table(
        logic, rates[:, None], 7 * np.arange(len(rates)), words=1
    )
    accepted = layers.unpack(table[:, 0])
    total = np.zeros(len(rates), object)
    for zeros, stratum in itertools.product(range(59), range(64)):
        word = np.array([(1 << 63 >> zeros) & ~63 | stratum], np.uint64)
        share = Fraction(1, 64 * 2 ** min(zeros + 1, 58))
        total += share * accepted[int(random_numbers.draw_rows(word, 0)[0]), : len(rates)].astype(
            object
        )
    assert all(0 <= Fraction(rate) - got < 2**-64 for rate, got in zip(rates, total, strict=True))
    assert (total[1:] > 0).all()
