"""From the arguments of `solve` to a `Problem`, and from its solution to any warnings."""

from typing import Any

from klsmft.analysis.problems.dense.problem import dense_problem
from klsmft.analysis.problems.fast_reactions import fast_reactions
from klsmft.analysis.problems.ordered.caveats import ordered_caveats
from klsmft.analysis.problems.ordered.problem import OrderedProblem
from klsmft.analysis.problems.ordered.search import ordered_problem
from klsmft.analysis.problems.problem import Problem, Solution
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import InputError, warn
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.chain import by_site
from klsmft.models.model import Model, require_constant, schedules_of
from klsmft.models.parameters import frozen_at
from klsmft.models.periodic import require_periodic
from klsmft.precision import require_float64


def pose(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    size: int | None = None,
    initial: Any = None,
    closure: ClosureFunction | None = None,
    period: Any = None,
    in_time: bool = False,
    may_be_driven: bool = False,
) -> Problem:
    """Check the input and its size, and build the `Problem` in the form that suits it.

    Nothing is solved yet, except that a ``period`` needs the uniform state. The arguments are those
    of `solve`, and two more:

    Args:
        in_time: whether the problem is for `evolve`, which has other limits of size.
        may_be_driven: whether the caller accepts a model with a `Schedule`.
    """
    require_float64()
    if density is not None and initial is not None:
        raise InputError("give a density or an initial state, not both")
    initial = getattr(initial, "_solution", initial)
    if isinstance(initial, Solution):
        initial = initial._replace(problem=getattr(initial.problem, "frozen", initial.problem))
    if may_be_driven and schedules_of(model):
        from klsmft.analysis.problems.driven import driven_problem  # SciPy is slow to import

        if period is not None:
            raise InputError("an ordered phase needs constant rates: leave out period, or simulate")
        options: Any = {"size": size, "initial": initial, "closure": closure, "in_time": True}
        return driven_problem(model, pose(frozen_at(model), n, density, **options), in_time)
    require_constant(model)
    if period is not None:
        require_periodic(model, size)
        if closure is not None:
            raise InputError("a closure of your own is for a uniform state: leave out period")
        return ordered_problem(model, n, density, initial, period, in_time)
    if size is None and not by_site(model):
        return dense_problem(model, n, density, initial, closure, in_time)
    if closure is not None:
        raise InputError("a closure of your own is not available on a chain taken site by site")
    from klsmft.analysis.problems.sparse.problem import sparse_problem  # SciPy is slow to import

    return sparse_problem(model, n, density, initial, size)


def warn_of_caveats(solution: Solution, check_stability: bool = True, ignored: Any = ()) -> None:
    """Tell the user why a correct solution may not be the one that is wanted.

    Warnings of the classes in ``ignored`` are left out.
    """
    if solution.converged.size:
        own = solution.problem.caveats(solution, check_stability)
        if isinstance(solution.problem, OrderedProblem):
            own = ordered_caveats(solution.problem, solution, check_stability)
        # A driven problem has already looked for fast reactions, at several times of its schedule.
        too_fast = () if schedules_of(solution.problem.model) else fast_reactions(solution)
        for caveat in (*own, *too_fast):
            if not isinstance(caveat, ignored):
                warn(caveat)
