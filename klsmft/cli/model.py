"""The options that choose a model and its parameters, and build it."""

import os
import unicodedata
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.options import of_chain, of_crystal, of_model, of_rates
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
            f"A built-in model ({', '.join(BUILT_IN)}), an example such as "
            "contact-process, or a TOML model file.",
        ),
    ] = "kls"
    J: Annotated[
        str | None, of_model("--J", "X", "The coupling of the KLS model; J > 0 attracts.")
    ] = None
    E: Annotated[
        str | None, of_model("--E", "X", "The driving field of the KLS model; may be inf.")
    ] = None
    T: Annotated[
        str | None, of_model("--T", "X", "The temperature of the KLS model; may be 0 or inf.")
    ] = None
    q: Annotated[str | None, of_model("--q", "X", "The hop rate of the TASEP.")] = None
    p: Annotated[
        str | None,
        of_model("--p", "X", "The probability that a Nagel-Schreckenberg car brakes at random."),
    ] = None
    vmax: Annotated[
        int | None,
        of_model("--vmax", "V", "The top speed of a Nagel-Schreckenberg car; 1 by default."),
    ] = None
    assignments: Annotated[
        list[str] | None,
        of_model(
            "--set",
            "NAME=X",
            "Set any parameter by its name. Can be repeated. Any X may be a schedule of TIME=VALUE "
            "steps, as in 0=1,5=0,period=10.",
        ),
    ] = None
    dim: Annotated[
        int | None, of_model("--dim", "1|2", "1 for a chain, 2 for the square lattice.")
    ] = None
    acceptance: Annotated[
        str | None,
        of_model(
            "--acceptance",
            "RULE",
            "The rates of the KLS model: metropolis (the default) or glauber.",
        ),
    ] = None
    lattice: Annotated[
        str | None,
        of_crystal(
            "--lattice",
            "NAME|FILE",
            "A named lattice, such as honeycomb, kagome or cubic; or a CIF or POSCAR file.",
        ),
    ] = None
    mobile: Annotated[
        str | None, of_crystal("--mobile", "Li", "The element in that file whose atoms hop.")
    ] = None
    cutoff: Annotated[
        str | None,
        of_crystal("--cutoff", "R", "The longest hop between that file's sites, in angstroms."),
    ] = None
    block: Annotated[
        str | None, of_crystal("--block", "NAME", "The structure to read, if a CIF holds several.")
    ] = None
    direction: Annotated[
        str | None,
        of_crystal(
            "--direction",
            "X,Y,Z",
            "The direction of the field: a vector, or one of the axes x, y, z, a, b, c.",
        ),
    ] = None
    energies: Annotated[
        list[str] | None,
        of_crystal(
            "--energy",
            "KIND=X",
            "The energy of a kind of site in the KLS model, as in B=0.5. Can be repeated.",
        ),
    ] = None
    barriers: Annotated[
        list[str] | None,
        of_crystal(
            "--barrier",
            "KIND=X",
            "The barrier of a kind of bond in the KLS model, as in A-B=2. Can be repeated.",
        ),
    ] = None
    alpha: Annotated[
        str | None, of_chain("--alpha", "X", "The rate at which particles enter an open TASEP.")
    ] = None
    beta: Annotated[
        str | None,
        of_chain(
            "--beta",
            "X",
            "The rate at which particles leave an open TASEP; by default the q of its last site.",
        ),
    ] = None
    left: Annotated[
        str | None, of_chain("--left", "C", "The density of a reservoir at the left end.")
    ] = None
    right: Annotated[
        str | None, of_chain("--right", "C", "The density of a reservoir at the right end.")
    ] = None
    width: Annotated[
        int | None, of_chain("--width", "SITES", "The number of sites that a particle covers.")
    ] = None
    lanes: Annotated[int | None, of_chain("--lanes", "N", "The number of lanes.")] = None
    rates: Annotated[
        str | None, of_rates("--rates", "FILE", "A table with a rate for each site.")
    ] = None
    sequence: Annotated[
        str | None,
        of_rates(
            "--sequence",
            "FILE",
            "Genes in a FASTA file, or one gene as plain text. Each codon is a site.",
        ),
    ] = None
    codon_table: Annotated[
        str | None,
        of_rates("--codon-table", "FILE", "A table with a rate for each codon, for --sequence."),
    ] = None
    rate_column: Annotated[
        str | None,
        of_rates(
            "--rate-column",
            "NAME|N",
            "The table's column of rates, by its heading or its number from 1.",
        ),
    ] = None
    rate_decimal: Annotated[
        str | None, of_rates("--rate-decimal", ".|,", "The table's decimal mark.")
    ] = None
    rate_sheet: Annotated[
        str | None,
        of_rates("--rate-sheet", "NAME|N", "The sheet that holds the table, in a workbook."),
    ] = None
    rate_kind: Annotated[
        str | None,
        of_rates(
            "--rate-kind",
            "rates|times",
            "Whether the table holds rates or times; the rate is 1 / time.",
        ),
    ] = None
    rate_gene_column: Annotated[
        str | None,
        of_rates("--rate-gene-column", "NAME|N", "The table's column that names the genes."),
    ] = None
    rate_site_column: Annotated[
        str | None,
        of_rates("--rate-site-column", "NAME|N", "The table's column that numbers the sites."),
    ] = None
    rate_where: Annotated[
        list[str] | None,
        of_rates(
            "--rate-where",
            "NAME=X",
            "Read only the rows that have X in the column NAME. Can be repeated.",
        ),
    ] = None
    rate_ignore: Annotated[
        list[str] | None,
        of_rates(
            "--rate-ignore-column", "NAME|N", "A column of the table to disregard. Can be repeated."
        ),
    ] = None
    genes: Annotated[
        list[str] | None,
        of_rates("--gene", "NAME", "The gene to read, if the files hold several. Can be repeated."),
    ] = None
    per_site: Annotated[
        str | None,
        of_rates(
            "--per-site",
            "NAME",
            "The parameter that the table sets; by default the only one without a value, or else "
            "q.",
        ),
    ] = None

    def build(self) -> "km.Model":
        """The model, for a command that takes one value of each parameter."""
        model, ranges = self.build_with_ranges()
        for name, values in ranges.items():
            raise _only_one(name, values) if isinstance(values, dict) else one_value(name)
        return model

    def crystal(self) -> "km.Lattice | None":
        """The lattice that ``--lattice`` names or reads from a file; None without that option."""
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
        """These options with ``--set name=text``, unless that parameter has a value already."""
        given = self._given()
        if name in given or self._named(given).parameters.get(name, 0) is not None:
            return self
        return replace(self, assignments=[*(self.assignments or []), f"{name}={text}"])

    def build_with_ranges(self, opened: bool = False) -> tuple["km.Model", dict[str, Any]]:
        """The model, and the values of each parameter that was given several.

        Those parameters stay symbols in the model. Their values are a list of numbers, or a dict of
        genes or schedules. With ``opened``, the TASEP has ends even if no rate is given for them.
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
        """The rates from files: a `PerSite`, a dict of them for several genes, or None."""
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
            from klsmft.studies.chains.rates import rates_by_gene

            of_table = None if self.sequence and not self.rate_gene_column else self.genes
            genes: dict[Any, Any] = rates_by_gene(
                self.rates, self.rate_column, genes=of_table or None, **table, **by_site
            )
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
        """Every combination of the values given for the parameters and the densities."""
        from klsmft.studies.sweep.grid import make_grid

        model, ranges = self.build_with_ranges()
        for name, values in ranges.items():
            if isinstance(values, dict):
                raise _only_one(name, values)
        return make_grid(model, densities(model, density), ranges)

    def _given(self) -> dict[str, parsing.Values]:
        """The values from ``--set`` and from options such as ``--J``, by parameter."""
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
        """The model of ``--model`` on the chosen lattice, before the ``given`` values are set.

        Rates for the ends or from files make the TASEP the default, unless J, E or T is given.
        """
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
    """Whether a file is meant: one that exists, or a name that looks like a path."""
    return os.path.exists(name) or any(mark in name for mark in "./\\")


def _by_kind(texts: list[str] | None) -> dict[str, parsing.Values] | None:
    """Read ``--energy`` or ``--barrier``: the values for each kind of site or bond."""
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
    """Check the density of a reservoir: a number, or one for each of several species."""
    if isinstance(values, list) and (model.species == 1 or len(values) != model.species):
        raise InputError(
            "a reservoir takes one density for each species; klsmft phases takes ranges"
        )
    return values


def _only_one(name: str, named: dict[str, Any]) -> InputError:
    """The error for several genes or schedules, given to a command that takes only one."""
    from klsmft.studies.tables.messages import listed_genes

    names = listed_genes(named)
    if isinstance(next(iter(named.values())), km.PerSite):
        what, remedy = "gene", "choose with --gene"
    else:
        what, remedy = f"schedule of {name}", "give one period"
    return InputError(
        f"this command takes one {what}, and there are {len(named):,} ({names}): {remedy}. "
        "flux and sweep take several"
    )


def one_value(name: str) -> InputError:
    """The error for a range of values, given to a command that takes only one."""
    return InputError(f"this command takes one value of {name}; flux and sweep take several")
