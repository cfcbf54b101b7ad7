"""The geometry of a small chart, which `templates/parts.html` draws as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

WIDTH, HEIGHT = 460, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 440, 8, 166
_MOST_TICKS = 5


@dataclass(frozen=True)
class Trace:
    style: str  # a class of the style sheet: measured, dropped, before, after, band or now
    x: ArrayLike
    y: ArrayLike  # NaN breaks a line


@dataclass(frozen=True)
class Chart:
    title: str
    paths: list[tuple[str, str]]  # style, and SVG path data
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    size: tuple[int, int] = (WIDTH, HEIGHT)
    frame: tuple[int, int, int, int] = (_LEFT, _RIGHT, _TOP, _BOTTOM)


def chart(title: str, traces: Sequence[Trace], x_labels: Sequence[tuple[float, str]]) -> Chart:
    """The axis spans what is believed. A dropped reading beyond it is drawn on its edge."""
    all_x = np.concatenate([np.asarray(trace.x) for trace in traces])
    all_y = np.concatenate([np.asarray(t.y) for t in traces if t.style != "dropped"])
    levels = _round_levels(all_y[np.isfinite(all_y)])

    def across(x: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(x), (all_x.min() - 1e-9, all_x.max() + 1e-9), (_LEFT, _RIGHT))

    def down(y: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(y), (levels[0], levels[-1]), (_BOTTOM, _TOP))

    return Chart(
        title,
        [(trace.style, _path(trace.style, across(trace.x), down(trace.y))) for trace in traces],
        [(round(float(across(x)), 1), label) for x, label in x_labels],
        [(round(float(down(level)), 1), f"{level:.6g}") for level in levels],
    )


def _round_levels(values: np.ndarray) -> list[float]:
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    rough = max(high - low, 0.05) / (_MOST_TICKS - 1)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * n for n in (1, 2, 5, 10) if decade * n >= rough)
    first = math.floor(low / step)
    return [n * step for n in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _path(style: str, xs: np.ndarray, ys: np.ndarray) -> str:
    marks = {"measured": "h0", "dropped": "m-3-3l6 6m-6 0l6-6"}
    parts, is_drawing = [], False
    for x, y in zip(xs, ys, strict=True):
        if not math.isnan(y):
            parts.append(f"{'L' if is_drawing else 'M'}{x:.1f} {y:.1f}{marks.get(style, '')}")
        is_drawing = not math.isnan(y) and style not in marks
    return "".join(parts)
