"""Cells, structures, rules and files as users give them, good and bad."""

import pickle
import warnings

import ase.build
import ase.io
import numpy as np
import pytest

import klsmft as km
from klsmft.lattices.named import as_lattice

CELL = "\n".join(
    f"_cell_{name} {value}"
    for name, value in zip(
        ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"),
        ("{0}(4)", "{1}", "{2}", 90, 90, 90),
        strict=True,
    )
)
COLUMNS = "\n".join(
    f"_atom_site_{x}" for x in ("label", "fract_x", "fract_y", "fract_z", "occupancy")
)


def cif(group, sides, *rows, name="sample"):
    head = f"data_{name}\n_symmetry_space_group_name_H-M '{group}'\n{CELL.format(*sides)}"
    return "\n".join([head, "loop_", COLUMNS, *rows, ""])


OLIVINE = cif("P n m a", (10.33, 6.01, 4.69), "Li1 0 0 0 0.4", "Fe1 0.282 0.25 0.975 1")


def read(tmp_path, text, *arguments, name="sample.cif", **options):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return km.Lattice.from_file(tmp_path / name, *arguments, **options)


@pytest.mark.parametrize(
    "saved",
    [
        OLIVINE,
        OLIVINE.replace("\n", "\r\n").encode("utf-8-sig"),
        OLIVINE.replace("\n", "  \n \n").encode("utf-16"),
        ("# Å, from a database\n" + OLIVINE.rstrip()).encode("cp1252"),
    ],
)
def test_a_cif_as_people_save_it(saved, tmp_path):
    lattice = read(tmp_path, saved, "li", 3.1, name="no suffix")
    assert (len(lattice.bonds), len(lattice.components())) == (4, 2)
    assert lattice.occupancies == (0.4,) * 4


def test_a_site_counts_that_another_element_mostly_fills(tmp_path):
    """The Li row is another member of the Ni row's orbit, which ASE alone would drop."""
    text = cif("F m -3 m", (4,) * 3, "Ni1 0 0 0 0.9", "Li1 0.5 0.5 0 0.1", "O1 0.5 0 0 1")
    assert read(tmp_path, text, "Li", 3).occupancies == (0.1,) * 4
    assert read(tmp_path, text, ["Li", "Ni"], 3).occupancies == (1.0,) * 4
    (tmp_path / "same.cif").write_text(text.replace("0.5 0.5 0", "0 0 0"))
    atoms = ase.io.read(tmp_path / "same.cif")
    assert "Li" not in atoms.symbols
    assert km.Lattice.from_atoms(atoms, "Li", 3).occupancies == (0.1,) * 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diamond.cif", "POSCAR"])
def test_a_file_gives_the_flux_of_the_primitive_cell(name, tmp_path):
    """Here neighbours are 2 Å apart, so half the field does the same work."""
    ase.io.write(tmp_path / name, ase.build.bulk("Si", "diamond", 8 / 3**0.5, cubic=True))
    gas = km.KLS(-1, 0.5, 4, lattice=km.Lattice.from_file(tmp_path / name, cutoff=2.1))
    flux = km.solve(gas, 2, 0.5, check_stability=False).flux
    assert flux == pytest.approx(2 * 0.02807994, abs=2e-8)


@pytest.mark.parametrize(
    ("text", "mobile", "complaint"),
    [
        (OLIVINE, "Na", "no 'Na' in the structure, only Li, Fe"),
        (OLIVINE, None, "holds Li, Fe: name the one that moves"),
        (OLIVINE + OLIVINE.replace("sample", "other"), "Li", "sample, other: choose one"),
        (OLIVINE.replace("P n m a", "P b n m"), "Li", "P b n m, is not a standard one"),
        (cif("F d -3 m", (8,) * 3, "Li1 0 0 0 1"), "Li", "can have two settings"),
        (OLIVINE[:-8], "Li", "damaged|cannot be read"),
        (OLIVINE.replace("_cell_length_b", "_b"), "Li", "gives no cell"),
        ("data_nothing\n", "Li", "holds no structure"),
        ("", "Li", "is empty"),
    ],
)
def test_a_bad_cif_names_the_cause(text, mobile, complaint, tmp_path):
    with pytest.raises(km.InputError, match=f"sample.cif: .*({complaint})"):
        read(tmp_path, text, mobile, 3.1)


def test_a_short_cutoff_warns_with_the_distances():
    with pytest.warns(km.PhysicsWarning, match="no two sites are joined.*1, 1.4142, 2"):
        apart = km.Lattice(np.eye(2), cutoff=0.5)
    with pytest.warns(km.PhysicsWarning, match="no path of bonds crosses the cell.*0.3, 0.7"):
        km.Lattice(np.eye(2), [(0, 0), (0.3, 0)], cutoff=0.5)
    with pytest.raises(km.InputError, match="no bond for it to act on: the shortest distances"):
        km.KLS(lattice=apart)


def on(lattice, rules, **options):
    return lambda: km.Model(rules, lattice=lattice, **options)


CUBIC = km.KLS(1, 1, 9, lattice="cubic")


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: km.Lattice(np.eye(2), [(0, 0), (1, 2)], 1), "sites 0 and 1 lie on top"),
        (lambda: km.Lattice([(1, 0), (2, 0)], cutoff=1), "not independent"),
        (lambda: km.Lattice(np.eye(2), [(0, 0, 0)], 1), "needs 2 Cartesian"),
        (lambda: km.Lattice(np.eye(2)), "needs a cutoff.*1, 1.4142"),
        (lambda: km.Lattice(np.eye(3), cutoff=1e6), "limit of 48 neighbours"),
        (lambda: km.Lattice(np.eye(2), cutoff=float("nan")), "positive and finite"),
        (lambda: km.Lattice(np.eye(2), bonds=[(0, 1, (1, 0))]), "has the sites 0 to 0"),
        (lambda: km.Lattice(np.eye(2), bonds=[(0, 0)]), r"a bond is \(i, j, cell\)"),
        (lambda: km.KLS(lattice="honycomb"), "did you mean 'honeycomb'"),
        (lambda: km.KLS(dim=3), 'use lattice="cubic"'),
        (lambda: km.KLS(lattice="square", direction=(0, 0, 1)), "direction must be one of x, y"),
        (lambda: km.KLS(lattice="honeycomb", energies={"C": 1}), "unknown kind of site or bond"),
        (lambda: km.KLS(lattice="honeycomb", energies={"A-B": 1}), "any of the keys A, B"),
        (lambda: km.simulate(CUBIC, 2, 0.5), "too small for its bonds.*Size 3 would do"),
        (lambda: km.solve_exact(CUBIC, (3, 3), 0.5), "the cells along each vector"),
        (lambda: km.solve(CUBIC, 3, 0.5), "the cluster is 1, 2 or 'loops'"),
        (lambda: km.conductivity(km.KLS(1, 1, 1), 2, 0.5), "needs a model with lattice="),
        (lambda: km.conductivity(CUBIC, 2, 0.5, field="J"), r"only in the product J\*ds"),
        (
            lambda: km.solve(km.KLS(1, 1, 1, lattice=km.Lattice(1, cutoff=1)), "loops", 0.5),
            "no ring",
        ),
        (
            lambda: km.solve(on("diamond", {"a0 -> 0a": 1, "2 -> 3": 1})(), "loops", (0.1,) * 3),
            "16384 states",
        ),
        (on("cubic", {"110 -> 101": 1}), "names one site, or the two of a bond"),
        (on("cubic", {"10 -> 01": 1, "01 -> 10": 2}), "it repeats '10 -> 01'"),
        (on("cubic", {"00 -> 11": "exp(dx)"}), "same change, at different rates"),
        (on("cubic", {"0 -> 1": "exp(dx)"}), "dx belongs to a bond"),
        (on("cubic", {"0 -> 1": "neighbours(1)"}), "only site 0"),
        (on("cubic", {"10 -> 01": "neighbours(0, 2)"}), "counts state 2"),
        (on("cubic", {"10 -> 01": "1 / dx^2"}), "not a finite real number where dx = 0"),
        (on("cubic", {"10 -> 01": "1 - neighbours(0)"}), "the rate is negative"),
        (on("cubic", {"10 -> 01": "dx"}, parameters={"dx": 1}), "rename that parameter"),
        (on("cubic", {"10 -> 01 on A-B": 1}), "unknown kind of bond 'A-B'"),
        (on("cubic", {"10 -> 01": 1}, width=2), "need a chain"),
        (on(None, {"0 -> 1 on A": 1}), "needs lattice="),
    ],
)
def test_bad_input_names_the_cause(call, complaint):
    with pytest.raises(km.InputError, match=complaint):
        call()


def test_the_names_of_a_bond_are_reserved_only_on_a_lattice():
    assert list(km.Model({"10 -> 01": "dx + neighbours"}).parameters) == ["dx", "neighbours"]
    with pytest.warns(km.PhysicsWarning, match="the rates use dx alone"):
        km.Model({"10 -> 01": "exp(dx)"}, lattice="square", direction=(1, 1))


def test_bonds_are_named_by_their_sites_and_their_length():
    cell = as_lattice("honeycomb")
    lattice = km.Lattice(cell.vectors, cell.positions, 2.1, kinds=["tet", "oct"])
    assert set(lattice.bond_kinds) == {"oct-tet-1", "oct-tet-2", "oct-oct", "tet-tet"}
    gas = km.Model({"10 -> 01 on tet-oct": "w(0, 1)"}, {"w": {"tet-oct": 2}}, lattice=lattice)
    assert gas.replace(w={"tet-oct-2": 3}).parameters == {"w_oct_tet_1": 2, "w_oct_tet_2": 3}


def test_a_model_comes_back_from_its_file(tmp_path):
    with warnings.catch_warnings(action="error"):
        channels = read(tmp_path, OLIVINE, "Li", 3.1)
        models = [
            km.KLS(-1, None, 2, lattice="kagome", direction=(1, 3), barriers={"A-B": 1}),
            km.KLS(-1, 0.1, 2, lattice=channels, direction="b"),
        ]
    for model in models:
        km.save_model(model, tmp_path / "model.toml")
        assert km.load_model(tmp_path / "model.toml") == model == pickle.loads(pickle.dumps(model))
    by_hand = """
        direction = "b"
        [lattice]
        file = "sample.cif"
        mobile = "Li"
        cutoff = 3.1
        [parameters]
        eps = { Li1 = 0.5 }
        [rules]
        "10 -> 01" = "eps(0) * exp(ds)"
    """
    (tmp_path / "model.toml").write_text(by_hand)
    model = km.load_model(tmp_path / "model.toml")
    assert (model.lattice, model.parameters) == (channels, {"eps_Li1": 0.5})
