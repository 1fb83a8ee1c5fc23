"""Redraw the figures of the manual's examples, and store the tutorials' outputs.

Run `python docs/refresh.py`, or name some pages and notebooks to refresh only those.
"""

import base64
import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import nbclient
import nbformat
from PIL import Image

import mess_jax

DOCS = Path(__file__).resolve().parent
_STYLE = {"figure.figsize": (6, 3.2), "figure.constrained_layout.use": True}


def tutorials() -> list[Path]:
    """Return the notebooks that the README links."""
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    return [DOCS.parent / name for name in re.findall(r"notebooks/\w+\.ipynb", readme)]


def with_a_palette(png: bytes) -> bytes:
    """Reduce a picture to 256 colours, which makes its file several times smaller."""
    picture, file = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    picture.quantize().save(file, "png", optimize=True)
    return file.getvalue()


def draw_figures(page: Path) -> None:
    """Run a page's examples, and copy any figures that they save into the manual."""
    code = "\n".join(re.findall("```python\n(.*?)```", page.read_text("utf-8"), re.S))
    if "savefig" not in code:
        return
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        matplotlib.rc_context(_STYLE),
        warnings.catch_warnings(action="error", category=mess_jax.SamplingWarning),
    ):
        exec(code, {"__name__": "__main__"})
        for figure in Path().glob("*.png"):
            (DOCS / "figures" / figure).write_bytes(with_a_palette(figure.read_bytes()))


def store_outputs(path: Path) -> None:
    """Execute a notebook, and save it without its progress bars.

    Those go to standard error, as do warnings, which name files of the local machine.
    """
    notebook = nbformat.read(path, as_version=4)
    metadata = nbformat.from_dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as scratch:
        options = {"record_timing": False, "coalesce_streams": True}
        nbclient.execute(notebook, cwd=scratch, timeout=600, **options)
    for cell in notebook.cells:
        for output in [x for x in cell.get("outputs", []) if x.get("name") == "stderr"]:
            if "SamplingWarning" in output.text:
                sys.exit(f"{path.name} gave a warning:\n{output.text}")
            cell.outputs.remove(output)
        for data in (output.get("data", {}) for output in cell.get("outputs", [])):
            if "image/png" in data:
                png = with_a_palette(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(png).decode()
    notebook.metadata = metadata
    nbformat.write(notebook, path)


if __name__ == "__main__":
    named = [Path(name).resolve() for name in sys.argv[1:]]
    for path in named or [*sorted(DOCS.glob("*.md")), *tutorials()]:
        print(path.name, flush=True)
        (store_outputs if path.suffix == ".ipynb" else draw_figures)(path)
