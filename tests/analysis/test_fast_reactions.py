"""The warning that a reaction is too fast for the cluster."""

import pytest

import klsmft as km

pytestmark = pytest.mark.filterwarnings("error::klsmft.PhysicsWarning")

ZGB = {"0 -> 1": 0.45, "00 -> 22": 0.275, "12 -> 00": "k"}
PAIRS = km.Model({"0 -> 1": 0.001, "11 -> 00": 1})
"""Whatever lands beside a particle takes it away, so a quarter or so of the sites are filled."""


@pytest.mark.slow
def test_co_on_a_catalyst():
    """Simulated, CO covers 0.0045 of the surface at k = 1e6, and 0.036 at k = 3."""
    surface = km.Model(ZGB, {"k": 3}, dim=2, symmetry="rotations")
    assert km.solve(surface, 2, initial="0").species_density[0] == pytest.approx(0.036, rel=0.25)
    with pytest.warns(km.PhysicsWarning, match="'12 -> 00' is too fast .* state 1"):
        km.solve(surface.replace(k=1e6), 2, initial="0")


@pytest.mark.parametrize(
    "call",
    [
        lambda n: km.solve(PAIRS, n, size=10, initial="0"),
        pytest.param(lambda n: km.solve(PAIRS, n, initial="0"), marks=pytest.mark.slow),
        pytest.param(
            lambda n: km.evolve(PAIRS, n, initial="0", times=[1, 1e5]), marks=pytest.mark.slow
        ),
    ],
)
def test_a_cluster_that_holds_both_neighbours_is_not_warned_of(call):
    exact = km.solve_exact(PAIRS, 10).density
    with pytest.warns(km.PhysicsWarning, match="too fast for this cluster"):
        assert call(1).density.max() < exact / 5
    assert call(3).density.max() == pytest.approx(exact, rel=0.1)


def test_nor_is_a_fast_reaction_whose_partner_is_always_there():
    contact = km.example_model("contact-process").replace({"lambda": 1000})
    assert km.solve(contact, 2, size=4, initial="1").density == pytest.approx(0.999, abs=1e-5)
