"""The sites of the mobile ions in a crystal structure, which ASE reads."""

import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from klsmft.errors import InputError, TooLargeError, unknown_name, warn
from klsmft.files import PathLike, read_text

MAX_BYTES = 20_000_000
_MOST_ATOMS = 5000
_OPERATIONS = ("_space_group_symop_operation_xyz", "_space_group_symop.operation_xyz")


class Sites(NamedTuple):
    """The sites that a mobile ion can occupy, however seldom, in Cartesian coordinates."""

    vectors: np.ndarray
    positions: np.ndarray
    kinds: list[str]
    occupancies: list[float]


def sites_in_atoms(atoms: Any, mobile: Any) -> Sites:
    """The sites of an ``ase.Atoms``, which lists a shared site under its most common element."""
    if not hasattr(atoms, "get_chemical_symbols"):
        raise InputError(f"expected an ase.Atoms, got {atoms!r:.60}")
    if not atoms.pbc.any():
        raise InputError("the atoms are not periodic in any direction: set their cell and pbc")
    symbols, shared = atoms.get_chemical_symbols(), atoms.info.get("occupancy") or {}
    by_symmetry = "spacegroup_kinds" in atoms.arrays
    orbits = atoms.arrays["spacegroup_kinds"] if by_symmetry else atoms.get_tags()
    held = [shared.get(str(k), {}) for k in orbits]
    held = [each if name in each else {name: 1} for name, each in zip(symbols, held, strict=True)]
    wanted = _chosen(mobile, [name for each in held for name in each])
    found = [(k, n) for k, each in enumerate(held) for n in [x for x in each if x in wanted][:1]]
    kinds = _numbered([(name, int(orbits[k])) for k, name in found])
    occupancies = [sum(_share(held[k].get(name, 0)) for name in wanted) for k, _ in found]
    positions = atoms.positions[[k for k, _ in found]]
    return Sites(np.array(atoms.cell)[atoms.pbc], positions, kinds, occupancies)


def sites_in_file(path: PathLike, mobile: Any, block: str | None) -> Sites:
    """The sites in a CIF or a POSCAR. The two formats are told apart by their content."""
    text = read_text(path, MAX_BYTES)
    try:
        import ase.io
    except ImportError:
        raise InputError("reading a structure needs ASE: pip install 'klsmft[crystals]'") from None
    is_cif = bool(re.search(r"(?im)^\s*(data_|_cell[_.]length)", text))
    if not text.strip():
        raise InputError("the file is empty")
    try:
        with warnings.catch_warnings(record=True, action="always") as remarks:
            if is_cif or Path(path).suffix.lower() == ".cif":
                found = _sites_in_cif(text, mobile, block)
            else:
                poscar = ase.io.read(io.StringIO(text.rstrip() + "\n"), format="vasp")
                found = sites_in_atoms(poscar, mobile)
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise errors of every kind
        reason = " ".join(str(error).split())[:200] or "it is incomplete"
        raise InputError(f"cannot be read as a {'CIF' if is_cif else 'POSCAR'}: {reason}") from None
    for remark in (str(each.message) for each in remarks):
        if "Wrong number" in remark:  # ASE drops that row, which may be a site
            raise InputError(f"a row of a loop is damaged: {remark:.200}")
        if "Badly formed" in remark:
            warn(f"{path}: {remark:.200}")
    return found


def _sites_in_cif(text: str, mobile: Any, name: str | None) -> Sites:
    """The symmetry is applied to the mobile rows alone, so that no other ion can displace them."""
    from ase.io.cif import parse_cif

    lines = (line.strip() for line in text.split("\n"))
    blocks = [
        b for b in parse_cif(io.StringIO("\n".join(filter(None, lines)))) if b.has_structure()
    ]
    if not blocks:
        raise InputError("it holds no structure: there is no data_ block with atoms' positions")
    names = [each.name for each in blocks]
    if name is None and len(blocks) > 1:
        raise InputError(f"it holds the structures {', '.join(names):.200}: choose one with block=")
    if name is not None and name not in names:
        raise unknown_name("block", name, names)
    block = blocks[names.index(name) if name else 0]
    if block.get_cell().rank < 3:
        raise InputError("it gives no cell: the three lengths and the three angles are needed")
    atoms = block.get_unsymmetrized_structure()
    if len(symbols := atoms.get_chemical_symbols()) > _MOST_ATOMS:
        raise TooLargeError(f"it lists {len(symbols)} atoms, and the limit is {_MOST_ATOMS}")
    labels = list(map(str, block.get("_atom_site_label") or symbols))
    wanted = _chosen(mobile, symbols, labels)
    rows = [k for k, names in enumerate(zip(symbols, labels, strict=True)) if wanted & {*names}]
    scaled, group = atoms.get_scaled_positions(wrap=False)[rows], _space_group(block)
    sites, orbits = group.equivalent_sites(scaled, onduplicates="keep", symprec=1e-3)

    def orbit_at(position: np.ndarray) -> int:
        apart = sites - position
        return int(orbits[abs(apart - np.rint(apart)).max(1).argmin()])

    shares = np.array(list(map(_share, block.get("_atom_site_occupancy") or [1] * len(symbols))))
    alike = np.array(list(map(orbit_at, scaled)))
    # Two elements that share a site add up. An atom that is listed again by symmetry does not.
    held = [{symbols[k]: shares[k] for k in np.compress(alike == own, rows)} for own in orbits]
    kinds = [re.sub(r"[^\w-]+", "_", labels[rows[k]]).strip("_-") for k in orbits]
    cell = np.array(atoms.cell)
    return Sites(cell, sites @ cell, kinds, [float(sum(each.values())) for each in held])


def _space_group(block: Any) -> Any:
    """Without a list of operations ASE assumes the first setting, which is often the wrong one."""
    from ase.spacegroup import Spacegroup
    from ase.spacegroup.spacegroup import SpacegroupNotFoundError

    if any(block.get(tag) for tag in (*_OPERATIONS, "_symmetry_equiv_pos_as_xyz")):
        return block.get_spacegroup(True)
    remedy = "save it with its symmetry operations listed"
    written = block.get("_space_group_name_h-m_alt") or block.get("_symmetry_space_group_name_h-m")
    symbol, _, choice = str(written or "").partition(":")
    choice = str(block.get("_symmetry_space_group_setting", choice)).strip()
    number = block.get("_space_group_it_number") or block.get("_symmetry_int_tables_number")
    cell, fitting = np.array(block.get_cell()), []
    metric = cell @ cell.T
    for setting in (1, 2):
        try:
            group = Spacegroup(symbol.strip() or int(number or 1), setting)
        except SpacegroupNotFoundError:
            continue
        turned = np.swapaxes(group.rotations, 1, 2) @ metric @ group.rotations
        if abs(turned - metric).max() < 1e-3 * metric.max() and choice != str(3 - setting):
            fitting.append(group)
    if len(fitting) != 1:
        reason = "can have two settings" if fitting else "is not a standard one that fits the cell"
        raise InputError(f"its space group, {written or number}, {reason}: {remedy}")
    return fitting[0]


def _chosen(mobile: Any, symbols: list[str], labels: Any = ()) -> set[str]:
    """The elements, or the labels of sites, that ``mobile`` names."""
    elements = list(dict.fromkeys(symbols))
    if mobile is None and len(elements) > 1:
        raise InputError(f"the structure holds {', '.join(elements)}: name the one that moves")
    asked = elements if mobile is None else [mobile] if isinstance(mobile, str) else mobile
    if not isinstance(asked, list | tuple | set) or not asked:
        raise InputError(
            f"mobile is an element such as 'Li', or a list of them; got {mobile!r:.60}"
        )
    known, wanted = {name.lower(): name for name in (*labels, *elements)}, set()
    for name in asked:
        if (plain := re.sub(r"\d?[+-]$", "", str(name).strip().lower())) not in known:
            raise InputError(
                f"there is no {name!r:.40} in the structure, only {', '.join(elements)}"
            )
        wanted.add(known[plain])
    return wanted


def _numbered(sites: list[tuple[str, int]]) -> list[str]:
    """Li for each (element, orbit); or Li1, Li2, ... if the element has several orbits."""
    orbits = {name: sorted({k for other, k in sites if other == name}) for name, _ in set(sites)}
    return [name + str(orbits[name].index(k) + 1) * (len(orbits[name]) > 1) for name, k in sites]


def _share(occupancy: Any) -> float:
    """In a CIF, . and ? stand for the default of 1."""
    return 1.0 if occupancy in (".", "?") else float(occupancy)
