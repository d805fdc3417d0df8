"""A progress bar in PyMC's style, with the phase and the present estimates."""

import time
from collections.abc import Callable, Mapping
from html import escape
from types import TracebackType
from typing import Any

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

_SHOWN = 12  # estimates
_BLUE = "#1764f4"


class Progress:
    """Redraws only when updated, at most ten times a second, so it needs no thread. A log file gets the last state."""

    def __init__(self, enabled: bool, describe: Callable[[np.ndarray], Mapping[str, float]]) -> None:
        self._console = console = Console() if enabled else None
        # In a notebook Live needs ipywidgets, and leaves nothing in the saved page.
        self._live = Live(console=console, auto_refresh=False) if console and not console.is_jupyter else None
        self._output: Any = None  # the notebook's
        self._describe, self._began, self._drawn = describe, time.perf_counter(), -np.inf

    def __enter__(self) -> "Progress":
        if self._live:
            self._live.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self._live:
            self._live.stop()
            if not self._live.console.is_terminal:  # there Live leaves its last line open
                self._live.console.line()

    def update(
        self,
        phase: str,
        iteration: int,
        total: int | None,
        theta: np.ndarray,
        last: bool = False,
        start: tuple[int, int] = (0, 1),
    ) -> None:
        """``start`` is the index of the present start, and the number of them."""
        now, console = time.perf_counter(), self._console
        if not console or not (last or (now - self._drawn >= 0.1 and (console.is_terminal or console.is_jupyter))):
            return
        self._drawn = now
        # An automatic run has no known length, so its bar shows the phase.
        stage = {"exploring": 0.5 * iteration / (iteration + 10), "smoothing": 0.6}.get(phase, 0.75)
        done = (start[0] + (0.75 * iteration / total if total and stage < 0.75 else stage)) / start[1]
        done = 1.0 if last else 1 - 0.1 / start[1] if phase == "drawing" else done
        cells = {"Start": f"{start[0] + 1} of {start[1]}"} if start[1] > 1 else {}
        cells |= {"Phase": phase, "Iteration": str(iteration), "Elapsed": f"{now - self._began:.1f} s"}
        values = [f"{label}={value:.4g}" for label, value in self._describe(theta).items()]
        estimates = "  ".join(values[:_SHOWN] + ["..."] * (len(values) > _SHOWN))
        if self._live:
            self._live.update(_for_terminal(done, cells, estimates, console.encoding), refresh=True)
        else:
            self._display(_for_notebook(done, cells, estimates))

    def _display(self, bundle: dict[str, str]) -> None:
        from IPython.display import display

        if self._output is None:
            self._output = display(bundle, raw=True, display_id=True)
        else:
            self._output.update(bundle, raw=True)


def _for_terminal(done: float, cells: dict[str, str], estimates: str, encoding: str) -> Group:
    table = Table("Progress", *cells, box=None)
    table.add_row(ProgressBar(1, done, width=30, complete_style=_BLUE, finished_style=_BLUE), *cells.values())
    # Names are neither markup nor control codes, and may have letters that the stream has not.
    plain = "".join(x if x.isprintable() else " " for x in estimates).encode(encoding, "replace").decode(encoding)
    return Group(table, Text(f" {plain}"))


def _for_notebook(done: float, cells: dict[str, str], estimates: str) -> dict[str, str]:
    state = ", ".join(f"{name.lower()} {value}" if name != "Phase" else value for name, value in cells.items())
    bar = f'<progress value="{done:.3f}" style="width:18em;accent-color:{_BLUE}"></progress>'
    page = f'<div>{bar} {state}</div><pre style="white-space:pre-wrap">{escape(estimates)}</pre>'
    return {"text/html": page, "text/plain": f"{state}\n{estimates}"}
