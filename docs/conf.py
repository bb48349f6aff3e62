"""The manual as a site: ``make docs``. Its pages are plain Markdown, and read as well without."""

import klsmft

project, release, author = "klsmft", klsmft.__version__, "The klsmft authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]

html_theme, html_title = "furo", f"klsmft {release}"
html_show_copyright = html_copy_source = False
myst_enable_extensions = ["amsmath", "dollarmath", "html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"
napoleon_custom_sections = [("Attributes", "params_style")]
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"

CONTENTS = {
    "Start": "docs/tutorial",
    "Any model": "docs/flux docs/models docs/equations docs/closures docs/simulation docs/sweeps",
    "Ionic conductors": "docs/crystals docs/order docs/tracers",
    "Motors and traffic": "docs/chains docs/networks docs/driving docs/headways",
    "Reactions, waves and noise": "docs/kinetics docs/stability docs/fluctuations",
    "Measured data": "docs/fitting docs/profiles docs/tables",
    "Background": "docs/theory docs/paper docs/glossary",
    "Notebooks": "notebooks/*",
    "Reference": "docs/python docs/api docs/command docs/limits docs/benchmarks "
    "docs/architecture CONTRIBUTING",
}


def add_generated_parts(app, page, source):
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            options = [":hidden:", ":glob:", f":caption: {caption}"]
            source[0] += "\n".join(["", "```{toctree}", *options, *pages.split(), "```", ""])
    if page == "docs/api":
        for name in sorted(klsmft.__all__, key=str.lower):
            directive = f".. autofunction:: klsmft.{name}"
            if isinstance(kind := getattr(klsmft, name), type):
                members = (
                    ""
                    if issubclass(kind, Exception)
                    else "\n   :members:\n   :inherited-members: tuple, Mapping"
                )
                directive = f".. autoclass:: klsmft.{name}{members}"
            source[0] += f"\n```{{eval-rst}}\n{directive}\n```\n"


def keep_colons(app, what, name, thing, options, lines):
    """Napoleon would take what stands before the first colon for a property's type."""
    if what in ("property", "attribute") and lines:
        lines[0] = lines[0].replace(":", "\\ \N{RATIO}")


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons, priority=100)
    app.connect("source-read", add_generated_parts)
