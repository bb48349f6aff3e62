"""``klsmft cache``: the compiled code that is kept between runs."""

from typing import Annotated

from klsmft.cli.options import option


def cache(
    clear: Annotated[
        bool, option("--clear", None, "Delete the compiled code; it is compiled again when needed.")
    ] = False,
) -> None:
    """Show or clear the compiled code that is kept between runs.

    Set the environment variable KLSMFT_CACHE to use another folder,
    or to "off" to keep nothing.

    Examples:
      klsmft cache
      klsmft cache --clear
    """
    from klsmft.compiled.cache import MAX_BYTES, entries, folder_or_reason, shrink_to
    from klsmft.memory import format_bytes

    if isinstance(folder := folder_or_reason(), str):
        print(folder)
        return
    if clear:
        shrink_to(0)
    sizes = entries().values()
    print(f"folder   {folder}\nentries  {len(sizes)}")
    print(f"size     {format_bytes(sum(sizes))} of at most {format_bytes(MAX_BYTES)}")
