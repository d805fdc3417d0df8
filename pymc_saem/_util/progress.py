"""Progress bars in PyMC's style, for a terminal, a notebook or a log: one for a fit, and one that counts jobs."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import timedelta
from html import escape
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from IPython.display import DisplayHandle

_REDRAW_SECONDS = 0.1  # more often would slow a small fit
_ESTIMATES_SHOWN = 12  # about two lines
_BLUE = "#1764f4"

# A live display takes over the cursor and sys.stdout. Of bars in several threads, the others print only their end.
_TERMINAL = threading.Lock()


class _Bar(NamedTuple):
    done: float  # from 0 to 1
    cells: dict[str, str]  # by heading


class _Display:
    """Redraws only when told to, so it needs no thread. A log file gets the last state alone."""

    def __init__(self, enabled: bool) -> None:
        self._console = Console() if enabled else None
        self._live: Live | None = None
        self._output: DisplayHandle | None = None  # a notebook's
        self._stack = ExitStack()
        self._drawn = -math.inf

    def __enter__(self) -> Self:
        console = self._console
        # In a notebook Live needs ipywidgets, and leaves nothing in the saved page.
        if console and console.is_terminal and not console.is_jupyter and _TERMINAL.acquire(blocking=False):
            self._stack.callback(_TERMINAL.release)
            self._live = self._stack.enter_context(Live(console=console, auto_refresh=False))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _is_due(self, last: bool) -> bool:
        if self._console is None:
            return False
        redraws = self._live is not None or self._console.is_jupyter
        return last or (redraws and time.perf_counter() - self._drawn >= _REDRAW_SECONDS)

    def _draw(self, bars: Sequence[_Bar], note: str = "") -> None:
        assert self._console is not None
        self._drawn = time.perf_counter()
        if self._console.is_jupyter:
            self._draw_in_notebook(_for_notebook(bars, note))
        elif self._live:
            self._live.update(_for_terminal(bars, note, self._console.encoding), refresh=True)
        else:
            self._console.print(_for_terminal(bars, note, self._console.encoding))

    def _draw_in_notebook(self, bundle: dict[str, str]) -> None:
        from IPython.display import display

        if self._output is None:
            self._output = display(bundle, raw=True, display_id=True)
        else:
            self._output.update(bundle, raw=True)


class Progress(_Display):
    """A fit's bar, with its phase and its present estimates, which ``describe`` finds from θ."""

    def __init__(self, enabled: bool, describe: Callable[[np.ndarray], Mapping[str, float]]) -> None:
        super().__init__(enabled)
        self._describe = describe
        self._began = time.perf_counter()

    def update(
        self,
        phase: str,
        iteration: int,
        done: float,
        theta: np.ndarray,
        last: bool = False,
        start: tuple[int, int] = (0, 1),
    ) -> None:
        """``done`` is a fraction of the whole fit. ``start`` is the index of the present start, and their number."""
        if not self._is_due(last):
            return
        index, starts = start
        cells = {"Start": f"{index + 1} of {starts}"} if starts > 1 else {}
        cells |= {"Phase": phase, "Iteration": str(iteration), "Elapsed": f"{time.perf_counter() - self._began:.1f} s"}
        estimates = [f"{label}={value:.4g}" for label, value in self._describe(theta).items()]
        if len(estimates) > _ESTIMATES_SHOWN:
            estimates[_ESTIMATES_SHOWN:] = ["..."]
        self._draw([_Bar(1.0 if last else done, cells)], "  ".join(estimates))


@dataclass
class _Count:
    """The jobs of one kind, by key, since a search may ask for the same job again."""

    expected: set[str] = field(default_factory=set)
    finished: set[str] = field(default_factory=set)
    failed: set[str] = field(default_factory=set)
    timed: int = 0  # jobs that were run, and not read from a checkpoint
    began: float = field(default_factory=time.perf_counter)
    seconds: float = 0.0  # until the last of those ended

    def bar(self, title: str) -> _Bar:
        left = len(self.expected) - len(self.finished)
        cells = {
            "Jobs": title,
            "Done": f"{len(self.finished)}/{len(self.expected)}",
            "Failed": str(len(self.failed)),
            "Elapsed": _clock(self.seconds),
            "Remaining": _clock(left * self.seconds / self.timed) if self.timed else "",
        }
        return _Bar(len(self.finished) / max(len(self.expected), 1), cells)


class JobProgress(_Display):
    """A bar for each kind of job."""

    def __init__(self, enabled: bool) -> None:
        super().__init__(enabled)
        self._counts: dict[str, _Count] = {}

    def expect(self, title: str, keys: Iterable[str]) -> None:
        self._counts.setdefault(title, _Count()).expected.update(keys)
        self._redraw()

    def finish(self, title: str, key: str, failed: bool = False, resumed: bool = False) -> None:
        count = self._counts[title]
        count.finished.add(key)
        if failed:
            count.failed.add(key)
        if not resumed:
            count.timed += 1
            count.seconds = time.perf_counter() - count.began
        self._redraw()

    def _redraw(self, last: bool = False) -> None:
        if self._counts and self._is_due(last):
            self._draw([count.bar(title) for title, count in self._counts.items()])

    def __exit__(self, *_: object) -> None:
        with self._stack:
            self._redraw(last=True)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _for_terminal(bars: Sequence[_Bar], note: str, encoding: str) -> Table | Group:
    table = Table("Progress", *bars[0].cells, box=None)
    for done, cells in bars:
        table.add_row(ProgressBar(1, done, width=20, complete_style=_BLUE, finished_style=_BLUE), *cells.values())
    if not note:
        return table
    # Names are neither markup nor control codes, and may have letters that the stream has not.
    printable = "".join(x if x.isprintable() else " " for x in note)
    return Group(table, Text(" " + printable.encode(encoding, "replace").decode(encoding)))


def _for_notebook(bars: Sequence[_Bar], note: str) -> dict[str, str]:
    lines = [", ".join(f"{heading.lower()} {value}" for heading, value in bar.cells.items() if value) for bar in bars]
    page = "".join(
        f'<div><progress value="{bar.done:.3f}" style="width:18em;accent-color:{_BLUE}"></progress> {line}</div>'
        for bar, line in zip(bars, lines, strict=True)
    )
    page += f'<pre style="white-space:pre-wrap">{escape(note)}</pre>'
    return {"text/html": page, "text/plain": "\n".join([*lines, note])}
