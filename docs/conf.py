"""The site. Build it with `sphinx-build -W -c docs . build/site`."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging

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
nb_execution_timeout, nb_execution_raise_on_error = 600, True

_SECTIONS = {
    "Tutorials": "notebooks/{tour,space_and_time,coal_mining,darcy_flow,many_chains}",
    "Your model": "docs/{additive,gaussian-processes,numpyro,solvers,workers,blackjax}",
    "Your run": "docs/{interface,plans,evidence,chains,checkpoints,troubleshooting}",
    "Reference": "docs/{api,reference,problems,algorithm,benchmarks,paper}",
    "Project": "{CHANGELOG,docs/development}",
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


def _check_outputs(app: Sphinx, doctree: Any) -> None:
    """Drop a tutorial's progress bars, and fail if its draws came with a warning."""
    for block in list(doctree.findall(nodes.literal_block)):
        if "stderr" in block["classes"]:
            if "SamplingWarning" in block.astext():
                logging.getLogger(__name__).warning(block.astext(), location=block)
            block.parent.remove(block)


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("source-read", _offer_downloads)
    app.connect("doctree-read", _check_outputs)
    app.connect("build-finished", _add_index)
