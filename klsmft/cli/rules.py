"""``klsmft rules``: a model's rules, as written or spelled out."""

from typing import Annotated

from klsmft.cli.model import ModelOptions
from klsmft.cli.options import option
from klsmft.cli.output import Output


def rules(
    model_options: ModelOptions,
    expanded: Annotated[
        bool, option("--expanded", None, "Show the plain rules that the shorthand stands for.")
    ] = False,
) -> None:
    """Show the rules of a model: each move, with its rate.

    Examples:
      klsmft rules --model glauber-ising --expanded
      klsmft rules --model nagel-schreckenberg --vmax 2
    """
    Output().line(model_options.build().text(expanded))
