"""The report of `design --report`."""

import numpy as np

from scheduler_service.hydraulics.model.network import Network
from scheduler_service.sizing.result import Design
from scheduler_service.sizing.wording import pipe_rows, quantity_rows, search_words, verdict
from scheduler_service.web.network_map import WIDTH, lay_out
from scheduler_service.web.pages import render

_MOST_LABELLED_PIPES, _MOST_MARKED = 60, 12


def design_report(network: Network, design: Design) -> str:
    units, widths_mm = (
        network.units,
        sorted({p.diameter_mm for p in design.pipes.values() if p.built}),
    )
    strokes = np.linspace(1.5, 9, len(widths_mm)) if len(widths_mm) > 1 else [4.0] * len(widths_mm)
    stroke_of = {mm: round(float(stroke), 1) for mm, stroke in zip(widths_mm, strokes, strict=True)}
    label_of = {mm: f"{mm / 1000 / units.m_per_diameter:.4g}" for mm in widths_mm}
    marked = (
        each.element for each in (design.violations or design.tightest) if "pressure" in each.limit
    )
    return render(
        "design.html",
        design=design,
        network=network,
        verdict=verdict(design),
        width=WIDTH,
        layout=lay_out(network),
        stroke_of=stroke_of,
        label_of=label_of,
        labels_pipes=len(design.pipes) <= _MOST_LABELLED_PIPES,
        marked=list(dict.fromkeys(marked))[:_MOST_MARKED],
        quantities=quantity_rows(design, units),
        pipes=[
            [f"{c:,.10g}" if isinstance(c, float) else c for c in row]
            for row in pipe_rows(design, units)
        ],
        search=search_words(design),
    )
