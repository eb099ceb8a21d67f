"""Frames and windows for an episode. matplotlib is imported with the first frame."""

from typing import Any

import numpy as np

from tsa_gym.arrays import Array, Matrix
from tsa_gym.pictures import Picture, Trace
from tsa_gym.problem import Problem

FRAMES_PER_SECOND = 10
_SIZE: dict[str, Any] = {"figsize": (8.0, 4.0), "dpi": 80}


class Renderer:
    """Follows one environment's episodes, and draws the latest moment on request."""

    def __init__(self, problem: Problem, mode: str, sensors: Matrix | None) -> None:
        self._problem, self._mode, self._sensors = problem, mode, sensors
        self._trace = Trace(problem.initial_state, 0)
        self._picture: Picture | None = None
        self._window: Any = None

    def start(self, state: Array, n: int) -> None:
        """Begin an episode at step n."""
        self._trace = Trace(state, n)

    def record(self, state: Array, control: Array) -> None:
        """Add a step."""
        self._trace.add(state, control)

    def render(self) -> Array | None:
        """An (height, width, 3) frame, or None after updating the window."""
        if self._mode == "human":
            self._show()
            return None
        if self._picture is None:
            from matplotlib.backends.backend_agg import FigureCanvasAgg
            from matplotlib.figure import Figure

            figure = FigureCanvasAgg(Figure(**_SIZE)).figure
            self._picture = Picture(figure, self._problem, self._sensors)
        self._picture.draw(self._trace)
        canvas = self._picture.figure.canvas
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        """Release the figure, and any window."""
        if self._window is not None and self._picture is not None:
            self._window.destroy()
        self._window = self._picture = None

    def _show(self) -> None:
        if self._window is None:
            self._open_window()
        if self._picture is not None:  # None without a display, or once the user closes the window
            self._picture.draw(self._trace)
            self._window.canvas.draw_idle()
            self._window.canvas.start_event_loop(1 / FRAMES_PER_SECOND)

    def _open_window(self) -> None:
        from matplotlib import pyplot

        # Not pyplot.figure, which would become the target of the user's own pyplot calls.
        self._window = pyplot.new_figure_manager(0, **_SIZE)
        canvas = self._window.canvas
        if canvas.required_interactive_framework:
            self._picture = Picture(canvas.figure, self._problem, self._sensors)
            canvas.mpl_connect("close_event", lambda event: setattr(self, "_picture", None))
            self._window.set_window_title("tsa-gym")
            self._window.show()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_picture": None, "_window": None}  # a copy draws its own
