"""Shows a progress bar on standard error, but only once the work proves slow."""

from __future__ import annotations

import importlib.util
import os
import time
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from rich.progress import Progress

QUIET_VARIABLE = "CRMAC_NO_PROGRESS"


def no_progress() -> ProgressBar:
    """A bar that never shows, and so keeps those inside it from showing."""
    return ProgressBar("", 1)


class ProgressBar:
    """A context manager. Of nested bars, only the outermost shows."""

    _open: ClassVar[list[ProgressBar]] = []

    def __init__(self, title: str, total: float, delay_seconds: float = 2.0) -> None:
        self._title, self._total, self._done = title, total, 0.0
        self._show_at = time.monotonic() + delay_seconds
        self._display: Progress | None = None

    def __enter__(self) -> ProgressBar:
        self._silent = bool(self._open or os.environ.get(QUIET_VARIABLE))
        self._open.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        self._open.remove(self)
        if self._display is not None:
            self._display.stop()

    def advance(self, amount: float = 1) -> None:
        self._done += amount
        if self._display is None and not self._silent and time.monotonic() >= self._show_at:
            self._display = self._start()
        if self._display is not None:
            self._display.update(self._display.task_ids[0], completed=self._done)

    def _start(self) -> Progress:
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        # In a notebook without ipywidgets, rich would warn. It then writes as to a log.
        notebook = None if importlib.util.find_spec("ipywidgets") else False
        console = Console(stderr=True, force_jupyter=notebook)
        if not console.is_terminal:  # a log gets this line now and the finished bar later
            console.print(f"{self._title} ...", markup=False, highlight=False)
        display = Progress(
            console=console,
            transient=console.is_terminal,
            refresh_per_second=2,
            redirect_stdout=False,
        )
        display.add_task(escape(self._title), total=self._total)
        display.start()
        return display
