"""Small plots as plain data, which `templates/plot.html` draws as SVG."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psfprep.model.evidence import Evidence
from psfprep.numerics.arrays import Array
from psfprep.quality.limits import HIGHEST_SCALE, LOWEST_SCALE, TO_AGREE

Plot = dict[str, Any]
WIDTH, HEIGHT = 320, 130  # of the area inside the axes
MOST_TICKS, MOST_POINTS = 6, 400
ROUND_STEPS = (1, 2, 5, 10)
COLOURS = ("#17499b", "#c2410c", "#15803d", "#7e22ce", "#0e7490", "#a16207")
LEAST_SCALES = (-1.0, 2.5)


class Axis:
    """From `low` to `high`, widened to round numbers if asked, over `length` units of the page."""

    def __init__(self, low: float, high: float, length: float, widen: bool = True) -> None:
        span = high - low or abs(high) or 1
        unit = 10 ** np.floor(np.log10(span / MOST_TICKS))
        self.step = next(step * unit for step in ROUND_STEPS if span / (step * unit) <= MOST_TICKS)
        self.low = np.floor(low / self.step + 1e-9) * self.step if widen else low
        self.high = np.ceil((low + span) / self.step - 1e-9) * self.step if widen else low + span
        self.length = length

    def __call__(self, value: float) -> float:
        return round(float(np.clip((value - self.low) / (self.high - self.low), 0, 1) * self.length), 1)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        values = np.arange(np.ceil(self.low / self.step - 1e-9), self.high / self.step + 1e-9) * self.step
        return [(self(value), f"{round(value, 9) + 0.0:g}") for value in values]


def _line(label: str, number: int, x: Axis, y: Axis, points: Sequence[tuple[float, float]]) -> Plot:
    path = "M" + " ".join(f"{x(a):g},{y.length - y(b):.1f}" for a, b in points)
    return {"label": label, "colour": COLOURS[number % len(COLOURS)], "path": path}


def over_volumes(title: str, series: dict[str, Array]) -> Plot:
    """Values (T,) by their names. A long run is thinned to each stretch's largest, so that no jerk is lost."""
    values = np.array(list(series.values()))
    x = Axis(0, values.shape[1] - 1, WIDTH, widen=False)
    y = Axis(min(values.min(), 0), max(values.max(), 0), HEIGHT)
    stretches = np.array_split(np.arange(values.shape[1]), min(values.shape[1], MOST_POINTS))
    lines = []
    for number, (label, row) in enumerate(series.items()):
        kept = [stretch[np.argmax(np.abs(row[stretch] - np.median(row)))] for stretch in stretches]
        lines.append(_line(label, number, x, y, [(index, row[index]) for index in kept]))
    return {"title": title, "x": x.ticks, "y": y.ticks, "x_label": "volume", "lines": lines}


def scattered(title: str, x_label: str, series: dict[str, tuple[Array, Array]]) -> Plot:
    """Points, as their x and y (T,), by their names."""
    x, y = (np.concatenate(each) for each in zip(*series.values(), strict=True))
    across, up = Axis(x.min(), x.max(), WIDTH), Axis(min(y.min(), 0), max(y.max(), 0), HEIGHT)
    lines = []
    for number, (label, points) in enumerate(series.items()):
        marks = "".join(f"M{across(a) - 2:g},{HEIGHT - up(b):.1f}h4m-2,-2v4" for a, b in zip(*points, strict=True))
        lines.append({"label": label, "colour": COLOURS[number], "path": marks})
    return {"title": title, "x": across.ticks, "y": up.ticks, "x_label": x_label, "lines": lines}


def scale_curves(evidence: Sequence[Evidence]) -> Plot | None:
    """Each comparison's agreement by the field's scale, from its lowest to its highest, under its best scale."""
    scaled = [each for each in evidence if each.best_scale is not None]
    if not scaled:
        return None
    bests = [each.best_scale or 0 for each in scaled]
    x = Axis(min(LEAST_SCALES[0], min(bests) - 0.25), max(LEAST_SCALES[1], max(bests) + 0.25), WIDTH)
    y = Axis(0, 1.4, HEIGHT, widen=False)
    lines = []
    for number, (each, best) in enumerate(zip(scaled, bests, strict=True)):
        curve = {
            float(key): value for key, value in (each.agreement_by_scale or {}).items() if x.low <= float(key) <= x.high
        }
        low, high = min(curve.values(), default=0), max(curve.values(), default=0)
        points = [(key, (value - low) / (high - low or 1)) for key, value in curve.items()]
        line = _line(each.against.label, number, x, y, points)
        reach = TO_AGREE * (each.scale_uncertainty or 0)
        mark = {"x": x(best), "y": 7 + 26 * number / len(scaled), "from": x(best - reach), "to": x(best + reach)}
        lines.append(line | {"mark": mark})
    return {
        "title": "Agreement by the field's scale. It should peak in the green band",
        "x": x.ticks,
        "y": [],
        "x_label": "factor on the field: 0 is uncorrected, 1 as applied",
        "band": (x(LOWEST_SCALE), x(HIGHEST_SCALE)),
        "rule": x(1),
        "lines": lines,
    }
