"""A study's progress: a bar for each kind of job."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from rich import progress


@dataclass
class _Bar:
    task: progress.TaskID
    expected: set[str] = field(default_factory=set)
    finished: set[str] = field(default_factory=set)
    failed: set[str] = field(default_factory=set)


class Bars:
    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._bars: dict[str, _Bar] = {}
        self._display = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("{task.fields[failed]} failed"),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            refresh_per_second=4,
        )

    def start(self) -> None:
        if self._enabled:
            self._display.start()

    def stop(self) -> None:
        if self._enabled:
            self._display.stop()

    def expect(self, title: str, keys: Iterable[str]) -> None:
        if title not in self._bars:
            self._bars[title] = _Bar(self._display.add_task(title, failed=0))
        bar = self._bars[title]
        bar.expected.update(keys)
        self._display.update(bar.task, total=len(bar.expected))

    def finish(self, title: str, key: str, failed: bool) -> None:
        bar = self._bars[title]
        bar.finished.add(key)
        bar.failed.update([key] * failed)
        self._display.update(bar.task, completed=len(bar.finished), failed=len(bar.failed))
