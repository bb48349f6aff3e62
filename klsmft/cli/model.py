"""The options that choose a model and its parameters, and build it."""

import os
import unicodedata
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.options import of_chain, of_crystal, of_model
from klsmft.errors import InputError, unknown_name

if TYPE_CHECKING:
    from klsmft.studies.sweep.grid import Grid

BUILT_IN = ("kls", "tasep", "nagel-schreckenberg")


@dataclass(frozen=True)
class ModelOptions:
    """``--model`` and the values of its parameters."""

    model: Annotated[
        str,
        of_model(
            "--model",
            "NAME|FILE",
            f"{', '.join(BUILT_IN)}, an example such as contact-process, or a TOML file.",
        ),
    ] = "kls"
    J: Annotated[str | None, of_model("--J", "X", "KLS coupling; J > 0 attracts.")] = None
    E: Annotated[str | None, of_model("--E", "X", "KLS field; may be inf.")] = None
    T: Annotated[str | None, of_model("--T", "X", "KLS temperature; may be 0 or inf.")] = None
    q: Annotated[str | None, of_model("--q", "X", "TASEP hop rate.")] = None
    p: Annotated[str | None, of_model("--p", "X", "Nagel-Schreckenberg dawdling chance.")] = None
    vmax: Annotated[int | None, of_model("--vmax", "V", "And its top speed; 1 by default.")] = None
    assignments: Annotated[
        list[str] | None,
        of_model(
            "--set",
            "NAME=X",
            "Any parameter, by name. Can be repeated. Any X may be a schedule: 0=1,5=0,period=10.",
        ),
    ] = None
    dim: Annotated[int | None, of_model("--dim", "1|2", "A ring, or a square lattice.")] = None
    acceptance: Annotated[
        str | None, of_model("--acceptance", "RULE", "KLS rates: metropolis (default) or glauber.")
    ] = None
    lattice: Annotated[
        str | None,
        of_crystal("--lattice", "NAME|FILE", "honeycomb, kagome, cubic, ...; or a CIF or POSCAR."),
    ] = None
    mobile: Annotated[
        str | None, of_crystal("--mobile", "Li", "The file's element that moves.")
    ] = None
    cutoff: Annotated[
        str | None, of_crystal("--cutoff", "R", "Its longest bond, in angstroms.")
    ] = None
    block: Annotated[str | None, of_crystal("--block", "NAME", "Which of a CIF's structures.")] = (
        None
    )
    direction: Annotated[
        str | None, of_crystal("--direction", "X,Y,Z", "Of the field; or one of x, y, z, a, b, c.")
    ] = None
    energies: Annotated[
        list[str] | None, of_crystal("--energy", "KIND=X", "KLS site energy. Can be repeated.")
    ] = None
    barriers: Annotated[
        list[str] | None, of_crystal("--barrier", "KIND=X", "KLS bond barrier. Can be repeated.")
    ] = None
    alpha: Annotated[str | None, of_chain("--alpha", "X", "TASEP entry rate.")] = None
    beta: Annotated[str | None, of_chain("--beta", "X", "Exit rate; by default the last q.")] = None
    left: Annotated[str | None, of_chain("--left", "C", "Density of a reservoir on the left.")] = (
        None
    )
    right: Annotated[str | None, of_chain("--right", "C", "And of one on the right.")] = None
    width: Annotated[int | None, of_chain("--width", "SITES", "Least distance of particles.")] = (
        None
    )
    lanes: Annotated[int | None, of_chain("--lanes", "N", "The number of lanes.")] = None
    rates: Annotated[
        str | None, of_chain("--rates", "FILE", "A table with a rate for each site.")
    ] = None
    sequence: Annotated[
        str | None, of_chain("--sequence", "FILE", "Genes: FASTA, or one plain.")
    ] = None
    codon_table: Annotated[
        str | None, of_chain("--codon-table", "FILE", "A rate for each codon.")
    ] = None
    rate_column: Annotated[
        str | None, of_chain("--rate-column", "NAME|N", "Which column of the table.")
    ] = None
    rate_decimal: Annotated[str | None, of_chain("--rate-decimal", ".|,", "Its decimal mark.")] = (
        None
    )
    rate_sheet: Annotated[
        str | None, of_chain("--rate-sheet", "NAME|N", "Its sheet, in a workbook.")
    ] = None
    rate_kind: Annotated[
        str | None, of_chain("--rate-kind", "rates|times", "Times are taken as 1 / time.")
    ] = None
    rate_gene_column: Annotated[
        str | None, of_chain("--rate-gene-column", "NAME|N", "Its column of genes.")
    ] = None
    rate_site_column: Annotated[
        str | None, of_chain("--rate-site-column", "NAME|N", "That which numbers its sites.")
    ] = None
    rate_where: Annotated[
        list[str] | None, of_chain("--rate-where", "NAME=X", "Only its rows with this entry.")
    ] = None
    rate_ignore: Annotated[
        list[str] | None, of_chain("--rate-ignore-column", "NAME|N", "One that does not matter.")
    ] = None
    genes: Annotated[
        list[str] | None, of_chain("--gene", "NAME", "Which gene of the files. Can be repeated.")
    ] = None
    per_site: Annotated[
        str | None, of_chain("--per-site", "NAME", "The parameter that it gives; q by default.")
    ] = None

    def build(self) -> "km.Model":
        """The model, for a command that takes one value of each parameter."""
        model, ranges = self.build_with_ranges()
        for name, values in ranges.items():
            raise _one_gene(values) if isinstance(values, dict) else one_value(name)
        return model

    def crystal(self) -> "km.Lattice | None":
        """That of ``--lattice``."""
        from klsmft.lattices.named import NAMES, as_lattice

        name, of_file = self.lattice, (self.mobile, self.cutoff, self.block)
        if name is None or name.lower() in NAMES or not _is_file(name):
            lattice = None if name is None else as_lattice(name)
            if any(of_file):
                raise InputError("--mobile, --cutoff and --block go with a file as --lattice")
            return lattice
        mobile = None if self.mobile is None else self.mobile.split(",")
        cutoff = None if self.cutoff is None else parsing.number("cutoff", self.cutoff)
        return km.Lattice.from_file(name, mobile, cutoff, block=self.block)

    def with_default(self, name: str, text: str) -> "ModelOptions":
        """With that value for a parameter, if neither an option nor the model gives it one."""
        given = self._given()
        if name in given or self._named(given).parameters.get(name, 0) is not None:
            return self
        return replace(self, assignments=[*(self.assignments or []), f"{name}={text}"])

    def build_with_ranges(self, opened: bool = False) -> tuple["km.Model", dict[str, Any]]:
        """The model with the single values set, and the parameters that were given several.

        With ``opened``, the TASEP has ends even if no rate is given for them.
        """
        given: dict[str, Any] = self._given()
        if opened and self.left is None and self.model.lower() in ("kls", "tasep"):
            given.setdefault("alpha", None)
        model = self._named(given)
        for name, texts in (("energy", self.energies), ("barrier", self.barriers)):
            if model.lattice and texts:
                from klsmft.models.crystal.kinds import spread_over_kinds

                given = spread_over_kinds(given | {name: _by_kind(texts)}, model.lattice)
        if (per_site := self._per_site()) is not None:
            unset = [
                name
                for name, value in model.parameters.items()
                if name not in given and value is None
            ]
            name = self.per_site or (unset[0] if len(unset) == 1 else "q")
            if name in given:
                raise InputError(f"parameter {name} is given twice: as a number, and for each site")
            given[name] = per_site
        ranges = {name: value for name, value in given.items() if isinstance(value, list | dict)}
        single = {name: value for name, value in given.items() if name not in ranges}
        model = model.replace(dict.fromkeys(ranges) | single)
        if self.left is None and self.right is None:
            return model, ranges
        if ranges or self.left is None or self.right is None:
            raise InputError(
                "reservoirs need both --left and --right, and one value of each parameter"
            )

        ends = (
            parsing.values(side, text)
            for side, text in (("left", self.left), ("right", self.right))
        )
        left, right = (_one_density(model, each) for each in ends)
        return km.with_reservoirs(model, left, right), ranges

    def _per_site(self) -> Any:
        """A `PerSite`, several by name, or None."""
        table: dict[str, Any] = {"decimal": self.rate_decimal, "sheet": self.rate_sheet}
        table |= {"kind": self.rate_kind, "where": parsing.entries(self.rate_where)}
        by_site: dict[str, Any] = {"gene_column": self.rate_gene_column}
        by_site |= {"site_column": self.rate_site_column, "ignore": self.rate_ignore or ()}
        if not (self.rates or self.sequence or self.codon_table):
            if any(
                [*table.values(), *by_site.values(), self.rate_column, self.per_site, self.genes]
            ):
                raise InputError(
                    "--per-site, --gene and the --rate- options need --rates or --sequence"
                )
            return None
        if self.rates and not self.codon_table:
            of_table = None if self.sequence and not self.rate_gene_column else self.genes
            genes: dict[Any, Any] = {
                name: km.read_rates(self.rates, self.rate_column, gene=name, **table, **by_site)
                for name in (list(of_table) if of_table else [None])
            }
            known = km.read_sequences(self.sequence, self.genes) if self.sequence else {}
            for name, codons in known.items():
                if len(codons) != (sites := len(genes.get(name) or genes[None])):
                    raise InputError(
                        f"{self.rates} has {sites} rates, but {name} has {len(codons)} codons"
                    )
        elif self.rates or not (self.sequence and self.codon_table):
            raise InputError("give either --rates, or --sequence with --codon-table")
        elif any(by_site.values()):
            raise InputError("a table of codons has no column of genes or sites to name")
        else:
            genes = km.read_genes(
                self.sequence, self.codon_table, self.rate_column, genes=self.genes, **table
            )
        return genes if len(genes) > 1 else next(iter(genes.values()))

    def grid(self, density: list[str] | None) -> "Grid":
        """Every combination of the values given, the densities among them."""
        from klsmft.studies.sweep.grid import make_grid

        model, ranges = self.build_with_ranges()
        for genes in (values for values in ranges.values() if isinstance(values, dict)):
            raise _one_gene(genes)
        return make_grid(model, densities(model, density), ranges)

    def _given(self) -> dict[str, parsing.Values]:
        texts = {
            name: text
            for name in (*"JETqp", "alpha", "beta")
            if (text := getattr(self, name)) is not None
        }
        for assignment in self.assignments or []:
            name, equals, text = assignment.partition("=")
            name = unicodedata.normalize("NFC", name.strip())
            if not equals:
                raise InputError(f"--set takes NAME=VALUE, as in lambda=4, got {assignment!r}")
            if name in texts:
                raise InputError(f"parameter {name} is given twice")
            texts[name] = text
        return {name: parsing.parameter(name, text) for name, text in texts.items()}

    def _named(self, given: dict[str, Any]) -> "km.Model":
        from klsmft.models.model import restated
        from klsmft.models.model_file import example_names

        name = self.model.lower()
        ends = {end: 0 for end in ("alpha", "beta") if end in given}
        if (
            name == "kls"
            and (ends or self.rates or self.sequence)
            and given.keys().isdisjoint("JET")
        ):
            name = "tasep"
        if self.acceptance is not None and name != "kls":
            raise InputError(f"--acceptance is for the KLS model; {self.model} has its own rates")
        if (self.energies or self.barriers) and name != "kls":
            raise InputError("--energy and --barrier are for the KLS model: use --set")
        lattice, direction = self.crystal(), self.direction
        if direction is not None and "," in direction:
            direction = parsing.values("direction", direction)  # type: ignore[assignment]
        if self.vmax is not None and name != "nagel-schreckenberg":
            raise InputError("--vmax is for --model nagel-schreckenberg")
        model: km.Model
        if name == "kls":
            acceptance: Any = (self.acceptance or "metropolis").lower()
            options: Any = {"acceptance": acceptance, "lattice": lattice, "direction": direction}
            by_kind = {"energies": _by_kind(self.energies), "barriers": _by_kind(self.barriers)}
            options |= {key: kinds and dict.fromkeys(kinds) for key, kinds in by_kind.items()}
            model = km.KLS(dim=1 if self.dim is None else self.dim, **options)
            lattice = direction = None
        elif name == "tasep":
            model = km.TASEP(**ends)
        elif name == "nagel-schreckenberg":
            model = km.NagelSchreckenberg(vmax=1 if self.vmax is None else self.vmax)
        elif name in example_names():
            model = km.example_model(name)
        elif _is_file(self.model):
            model = km.load_model(self.model)
        else:
            raise unknown_name("model", self.model, [*BUILT_IN, *example_names()])
        isotropic = ("rotations", "all") if model.dim == 2 else ("mirror",)
        if lattice and not model.lattice and model.symmetry not in isotropic:
            raise InputError(
                f"on a crystal each rule acts in every direction, and those of {model.name} do "
                "not: write a model file with a lattice"
            )
        changes: Any = {"lattice": lattice, "symmetry": None} if lattice else {}
        changes |= {} if direction is None else {"direction": direction}
        changes |= {} if self.lanes is None else {"lanes": self.lanes}
        if self.dim in (None, model.dim) and self.width in (None, model.width) and not changes:
            return model
        width = model.width if self.width is None else self.width
        return restated(model, dim=self.dim, width=width, **changes)


def _is_file(name: str) -> bool:
    return os.path.exists(name) or any(mark in name for mark in "./\\")


def _by_kind(texts: list[str] | None) -> dict[str, parsing.Values] | None:
    """``--energy`` or ``--barrier``."""
    found = {}
    for kind, equals, text in (each.partition("=") for each in texts or []):
        if not equals or kind.strip() in found:
            raise InputError(f"give each kind once, as KIND=VALUE, such as B=0.5; got {kind!r:.60}")
        found[kind.strip()] = parsing.parameter(kind, text)
    return found or None


def densities(model: "km.Model", texts: list[str] | None) -> Any:
    """``--density`` as the ``density=`` of a sweep: values, or a tuple of them by species."""
    if not texts:
        return None
    given = tuple(parsing.values("density", text) for text in texts)
    shared = len(given) == 1 and model.conserved in ((), ((1,) * model.species,))
    if model.internal_states and len(given) > 1:
        raise InputError(f"{model.name} has one kind of particle: give --density once")
    if len(given) != model.species and not shared:
        raise InputError(
            f"{model.name} has {model.species} species: give --density once for each, "
            f"not {len(given)} in all"
        )
    if len(given) > 1 or model.species == 1 or not isinstance(given[0], list):
        return given if len(given) > 1 else given[0]
    import numpy as np

    return np.array(given[0])  # a list would be read as one density for each species


def _one_density(model: "km.Model", values: parsing.Values) -> Any:
    """Of a reservoir: a number, or one for each of several species."""
    if isinstance(values, list) and (model.species == 1 or len(values) != model.species):
        raise InputError(
            "a reservoir takes one density for each species; klsmft phases takes ranges"
        )
    return values


def _one_gene(genes: dict[str, Any]) -> InputError:
    names = ", ".join(f"{name:.40}" for name in list(genes)[:5]) + ", ..." * (len(genes) > 5)
    return InputError(
        f"this command takes one gene, and there are {len(genes):,} ({names}): choose with --gene. "
        "flux and sweep take several"
    )


def one_value(name: str) -> InputError:
    """The complaint about a range where there can be none."""
    return InputError(f"this command takes one value of {name}; flux and sweep take several")
