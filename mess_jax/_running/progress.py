"""Progress on standard error: a bar in a terminal or a notebook, lines in a log."""

import math
import sys
import time

from tqdm import tqdm

_LOG_SECONDS = 10.0
_LINE = "{desc}: {n}/{total} {unit}s [{elapsed}<{remaining}, {rate_fmt}]"


class Progress:
    """Shows how many of a chain's steps are done, or of some other unit."""

    def __init__(
        self,
        done: int,
        total: int,
        is_shown: bool,
        label: str = "MESS",
        unit: str = "step",
    ) -> None:
        self._label, self._unit, self._note = label, unit, ""
        self._first, self._done, self._total = done, done, total
        self._began = time.monotonic()
        self._logged_at = -math.inf
        self._logged = (-1, "")
        self._bar = None
        is_shown = is_shown and done < total and sys.stderr is not None
        is_live = is_shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._is_logged = is_shown and not is_live
        if is_live:
            self._bar = tqdm(desc=label, initial=done, total=total, unit=unit)
        self.update(done)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def update(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._done)
        self._done = done
        # Lines grow rarer as a run goes on, but there is one every ten minutes.
        pause = min(max(_LOG_SECONDS, (self._logged_at - self._began) / 10), 600)
        if self._logged[0] == self._first < done:  # the first to show the time left
            pause = min(pause, 1.0)
        if time.monotonic() - self._logged_at >= pause:
            self._log()

    def note(self, text: str) -> None:
        """Show work that is not counted in steps."""
        self._note = text
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
        self.update(self._done)

    def extend(self, total: int) -> None:
        """Set the total anew, for work that is decided as it goes."""
        self._total = total
        if self._bar is not None:
            self._bar.total = total

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._log()

    def _log(self) -> None:
        if not self._is_logged or (self._done, self._note) == self._logged:
            return
        self._logged, self._logged_at = (self._done, self._note), time.monotonic()
        line = tqdm.format_meter(
            self._done,
            self._total,
            self._logged_at - self._began,
            prefix=self._label,
            unit=self._unit,
            initial=self._first,
            bar_format=_LINE,
        )
        print(f"{line} {self._note}".rstrip(), file=sys.stderr, flush=True)
