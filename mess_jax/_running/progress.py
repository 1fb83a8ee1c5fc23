"""Progress on standard error: a bar in a terminal or a notebook, lines in a log."""

import contextlib
import math
import sys
import time

from tqdm import tqdm

# The shortest regular pause between two lines in a log.
_LOG_SECONDS = 10.0
_LINE = "{desc}: {n}/{total} {unit}s [{elapsed}<{remaining}, {rate_fmt}{postfix}]"
# This bar leaves out the counts and the rate, so that a remark fits in 80 columns.
_BAR_WITH_REMARK = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
# The line for a count whose total is not known.
_OPEN_LINE = "{desc}: {n} {unit}s [{elapsed}{postfix}]"


class Progress(contextlib.AbstractContextManager):
    """Shows how many of a chain's steps are done, or of some other unit."""

    def __init__(
        self,
        done: int,
        total: int | None,
        is_shown: bool,
        label: str,
        unit: str = "step",
    ) -> None:
        self._label = self._title = label
        self._remark = ""
        # When the whole job should end, and a word for how sure that is.
        self._forecast: tuple[float, str] | None = None
        self._opened, self._logged_at = time.monotonic(), -math.inf
        self._logged, self._bar, self._stages = (-1, ""), None, set[str]()
        is_left = total is None or done < total
        is_shown = is_shown and is_left and sys.stderr is not None
        self.is_shown = is_shown
        is_live = is_shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._is_logged = is_shown and not is_live
        if is_live:
            self._bar = tqdm(desc=label, initial=done, total=total, unit=unit)
        self.count(done, total, unit)

    def __exit__(self, *_: object) -> None:
        self.close()

    def begin(self, stage: str) -> None:
        """Begin a named stage of the work, and count its evaluations."""
        self._title = f"{self._label}, {stage}"
        if stage not in self._stages:  # a log gets a line at once
            self._stages.add(stage)
            self._logged_at = -math.inf
        self.count(0, None, "evaluation")

    def count(self, done: int, total: int | None, unit: str = "step") -> None:
        """Restart the count, as for each window of a stage."""
        self._first = self._done = done
        self._total, self._unit, self._began = total, unit, time.monotonic()
        if self._bar is not None:
            self._bar.total, self._bar.unit, self._bar.desc = total, unit, self._title
            self._bar.reset()
            self._bar.update(done)
        self.update(done)

    def restart_clock(self) -> None:
        """Leave the time so far, such as for compiling, out of the estimated rate."""
        self._began = time.monotonic()
        if self._bar is not None:
            self._bar.unpause()

    def remark(self, text: str) -> None:
        """Show this text after the estimate of the time left."""
        self._remark = text
        if self._bar is not None:
            is_open = self._total is None
            self._bar.bar_format = _OPEN_LINE if is_open else _BAR_WITH_REMARK
            self._bar.set_postfix_str(text, refresh=False)

    def expect(self, seconds: float, is_least: bool) -> None:
        """Show the time left for the whole job, which may be only a lower bound."""
        self._forecast = time.monotonic() + seconds, "at least" if is_least else "about"

    def update(self, done: int, total: int | None = None) -> None:
        """Show that `done` units are done, and revise the total if one is given."""
        self._total = total or self._total
        if self._forecast:
            left = tqdm.format_interval(max(self._forecast[0] - time.monotonic(), 1))
            self.remark(f"whole job: {self._forecast[1]} {left} left")
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.update(done - self._done)
        self._done = done
        # Lines grow rarer as a run goes on, but there is one every ten minutes.
        pause = min(max(_LOG_SECONDS, (self._logged_at - self._opened) / 10), 600)
        now, is_first = time.monotonic(), self._logged[0] == self._first < done
        # The first line that estimates the time left is written as soon as there is a
        # second of progress to base it on.
        if now - self._logged_at >= pause or (is_first and now - self._began >= 1):
            self._log()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._log()

    def _log(self) -> None:
        if not self._is_logged or (self._done, self._title) == self._logged:
            return
        self._logged, self._logged_at = (self._done, self._title), time.monotonic()
        line = tqdm.format_meter(
            self._done,
            self._total,
            self._logged_at - self._began,
            prefix=self._title,
            unit=self._unit,
            initial=self._first,
            postfix=self._remark,
            bar_format=_OPEN_LINE if self._total is None else _LINE,
        )
        print(line, file=sys.stderr, flush=True)
