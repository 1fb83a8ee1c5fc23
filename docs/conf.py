"""The site. Build it with `sphinx-build -W -c docs . build/site`."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import mess_jax

project, release = "mess_jax", mess_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"mess_jax {release}"
html_show_copyright = False
root_doc, default_role = "README", "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints, napoleon_use_ivar, napoleon_use_rtype = "none", True, False
napoleon_use_param = False  # so that parameters which share a line keep it
nb_execution_mode = "off"  # the tutorials are committed with their outputs

_SECTIONS = {
    "Tutorials": "notebooks/{tour,darcy_flow,space_and_time,coal_mining}",
    "The paper's kernel": "docs/{algorithm,blackjax,reference}",
    "The one call": "docs/{interface,plans,evidence,chains}",
    "Expensive likelihoods": "docs/{workers,solvers,checkpoints}",
    "Gaussian fields": "docs/{additive,spatial,gaussian-processes,numpyro}",
    "Look-up": "docs/{api,limits,troubleshooting,problems,formats}",
    "The project": "{CHANGELOG,docs/benchmarks,docs/paper,docs/development}",
}


def _pages(pattern: str) -> list[str]:
    folder, names = pattern.rstrip("}").split("{")
    return [folder + name for name in names.split(",")]


include_patterns = ["README.md"] + [
    f"{page}.*" for pattern in _SECTIONS.values() for page in _pages(pattern)
]


def _add_navigation(_: Sphinx, name: str, source: list[str]) -> None:
    """It is added here, so that the README stays plain Markdown."""
    for caption, pattern in _SECTIONS.items() if name == root_doc else ():
        pages = "\n".join(_pages(pattern))
        source[0] += (
            f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
        )


def _offer_downloads(_: Sphinx, _name: str, source: list[str]) -> None:
    """The notebooks that are no tutorials are linked as files."""
    tutorials = "|".join(_pages(_SECTIONS["Tutorials"]))
    source[0] = re.sub(rf"\]\((?=\.\./(?!{tutorials})notebooks/)", "](path:", source[0])


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("source-read", _offer_downloads)
    app.connect("build-finished", _add_index)
