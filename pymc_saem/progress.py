"""A progress bar in PyMC's style, with the phase and the present estimates."""

import time
from collections.abc import Callable, Mapping
from types import TracebackType

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

_SHOWN = 12  # estimates
_BLUE = "#1764f4"


class Progress:
    """Redraws only when updated, at most ten times a second, so it needs no thread. It works in a notebook too."""

    def __init__(self, enabled: bool, describe: Callable[[np.ndarray], Mapping[str, float]]) -> None:
        self._live = Live(console=Console(), auto_refresh=False) if enabled else None
        self._describe, self._began, self._drawn = describe, time.perf_counter(), -np.inf

    def __enter__(self) -> "Progress":
        if self._live:
            self._live.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self._live:
            self._live.stop()

    def update(self, phase: str, iteration: int, total: int | None, theta: np.ndarray, last: bool = False) -> None:
        now = time.perf_counter()
        if not self._live or (now - self._drawn < 0.1 and not last):
            return
        self._drawn = now
        # An automatic run has no known length, so its bar shows the phase.
        stage = {"exploring": 0.5 * iteration / (iteration + 10), "smoothing": 0.6, "drawing": 0.9}.get(phase, 0.75)
        done = 1.0 if last else 0.75 * iteration / total if total and stage < 0.75 else stage
        table = Table("Progress", "Phase", "Iteration", "Elapsed", box=None)
        bar = ProgressBar(1, done, width=30, complete_style=_BLUE, finished_style=_BLUE)
        table.add_row(bar, phase, str(iteration), f"{now - self._began:.1f} s")
        values = [f"{label}={value:.4g}" for label, value in self._describe(theta).items()]
        estimates = Text(" " + "  ".join(values[:_SHOWN] + ["…"] * (len(values) > _SHOWN)))  # Text: names are no markup
        self._live.update(Group(table, estimates), refresh=True)
