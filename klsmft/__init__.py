"""Cluster mean-field theory and simulation of driven lattice gases.

The names in ``__all__`` are the public interface; the sub-packages are internal. Each name is
imported on first use, so that ``klsmft --help`` does not wait for JAX.

Importing klsmft switches JAX to 64-bit floats for the whole process.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from klsmft.precision import enable_float64 as _enable_float64

if _TYPE_CHECKING:
    from klsmft.closures.closed import ClosedEquations as ClosedEquations
    from klsmft.closures.closed import close as close
    from klsmft.errors import ConvergenceError as ConvergenceError
    from klsmft.errors import InputError as InputError
    from klsmft.errors import PhysicsWarning as PhysicsWarning
    from klsmft.errors import TooLargeError as TooLargeError
    from klsmft.estimate import Estimate as Estimate
    from klsmft.hierarchy.derive import MasterEquations as MasterEquations
    from klsmft.hierarchy.derive import derive as derive
    from klsmft.models.builtin import KLS as KLS
    from klsmft.models.builtin import TASEP as TASEP
    from klsmft.models.builtin import NagelSchreckenberg as NagelSchreckenberg
    from klsmft.models.model import Model as Model
    from klsmft.models.model_file import example_model as example_model
    from klsmft.models.model_file import load_model as load_model
    from klsmft.models.model_file import save_model as save_model
    from klsmft.models.ordering import critical_temperature as critical_temperature
    from klsmft.numerics.evolution import Evolution as Evolution
    from klsmft.numerics.evolution import evolve as evolve
    from klsmft.numerics.exact import ExactState as ExactState
    from klsmft.numerics.exact import solve_exact as solve_exact
    from klsmft.numerics.extrapolation import Extrapolation as Extrapolation
    from klsmft.numerics.extrapolation import extrapolate as extrapolate
    from klsmft.numerics.extrema import Extremum as Extremum
    from klsmft.numerics.extrema import flux_extrema as flux_extrema
    from klsmft.numerics.response import FluxGradient as FluxGradient
    from klsmft.numerics.response import flux_gradient as flux_gradient
    from klsmft.numerics.steady import SteadyState as SteadyState
    from klsmft.numerics.steady import solve as solve
    from klsmft.sim import Simulation as Simulation
    from klsmft.sim import simulate as simulate
    from klsmft.studies.fit import Fit as Fit
    from klsmft.studies.fit import fit as fit
    from klsmft.studies.lattice_plots import plot_snapshot as plot_snapshot
    from klsmft.studies.lattice_plots import plot_space_time as plot_space_time
    from klsmft.studies.plots import plot_convergence as plot_convergence
    from klsmft.studies.plots import plot_flux as plot_flux
    from klsmft.studies.plots import plot_gaps as plot_gaps
    from klsmft.studies.plots import plot_heat_map as plot_heat_map
    from klsmft.studies.storage import load_sweep as load_sweep
    from klsmft.studies.storage import save_sweep as save_sweep
    from klsmft.studies.sweep import sweep as sweep
    from klsmft.studies.table import Table as Table
    from klsmft.studies.table import read_table as read_table

__version__ = "0.1.0"

_HOMES = {
    "errors": ["ConvergenceError", "InputError", "PhysicsWarning", "TooLargeError"],
    "estimate": ["Estimate"],
    "models.builtin": ["KLS", "TASEP", "NagelSchreckenberg"],
    "models.model": ["Model"],
    "models.model_file": ["example_model", "load_model", "save_model"],
    "models.ordering": ["critical_temperature"],
    "closures.closed": ["ClosedEquations", "close"],
    "hierarchy.derive": ["MasterEquations", "derive"],
    "numerics.exact": ["ExactState", "solve_exact"],
    "numerics.steady": ["SteadyState", "solve"],
    "numerics.response": ["FluxGradient", "flux_gradient"],
    "numerics.evolution": ["Evolution", "evolve"],
    "numerics.extrema": ["Extremum", "flux_extrema"],
    "numerics.extrapolation": ["Extrapolation", "extrapolate"],
    "sim": ["Simulation", "simulate"],
    "studies.sweep": ["sweep"],
    "studies.storage": ["load_sweep", "save_sweep"],
    "studies.plots": ["plot_convergence", "plot_flux", "plot_gaps", "plot_heat_map"],
    "studies.lattice_plots": ["plot_snapshot", "plot_space_time"],
    "studies.fit": ["Fit", "fit"],
    "studies.table": ["Table", "read_table"],
}

__all__ = [name for names in _HOMES.values() for name in names]

_enable_float64()


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"klsmft.{home}"), name)
    raise AttributeError(f"module 'klsmft' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
