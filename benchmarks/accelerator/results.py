"""A Markdown file that grows by a row at a time, so that a run cut short has some."""

import importlib.metadata
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax


class Results:
    def __init__(self, directory: Path, is_quick: bool) -> None:
        self.directory, self.is_quick = directory, is_quick
        self.has_failed = False

    def begin(self) -> None:
        self.directory.mkdir(parents=True, exist_ok=True)
        (self.directory / "results.md").write_text("", encoding="utf-8")
        versions = map(importlib.metadata.version, ("jax", "blackjax", "numpyro"))
        self.write("# Float32 on JAX {}, BlackJAX {} and NumPyro {}".format(*versions))

    def run_part(self, name: str) -> None:
        """In a fresh process, whose exit status says whether all rows succeeded."""
        jax.config.update("jax_enable_x64", False)
        jax.config.update("jax_default_device", jax.devices()[0])
        importlib.import_module(f"{__package__}.{name}").run(self)
        sys.exit(self.has_failed)

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.is_quick else full

    def write(self, text: str) -> None:
        print(text, flush=True)
        with open(self.directory / "results.md", "a", encoding="utf-8") as file:
            print(text, file=file)

    def table(self, title: str, header: Sequence[str]) -> None:
        self.write(f"\n## {title}, on {jax.devices()[0].device_kind}\n")
        self._cells(header)
        self._cells(["---"] * len(header))

    def row(self, labels: Sequence[Any], measure: Callable[[], Sequence[Any]]) -> None:
        """The labels and what `measure` returns. If that raises, the next row runs."""
        try:
            cells = measure()
        except Exception as error:
            traceback.print_exc()
            cells, self.has_failed = [f"failed: {type(error).__name__}"], True
        self._cells([*labels, *cells])

    def _cells(self, cells: Sequence[Any]) -> None:
        self.write(f"| {' | '.join(map(str, cells))} |")
