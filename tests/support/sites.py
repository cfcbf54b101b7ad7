"""Small models and sites, written afresh for each test."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.site.load import load_site

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
EXAMPLE = ROOT / "scheduler_service" / "example"
MONDAY = datetime(2026, 6, 1, tzinfo=UTC)

needs_shared = pytest.mark.skipif(
    not (SHARED / "cases").is_dir(), reason="the public networks are not beside this checkout"
)

# Two equal pumps lift from a well to a tower that feeds a town of 30 L/s on average.
VILLAGE = {
    "JUNCTIONS": "Out 0 0\nTown 10 20 day\nFarm 12 10 flat",
    "RESERVOIRS": "Well 5",
    "TANKS": "Tower 45 3 0 6 18 0",
    "PIPES": "Rise Out Tower 1500 300 120 0 Open\nFeed Tower Town 800 250 120 0 Open\n"
    "Lane Town Farm 400 200 120 0 Open",
    "PUMPS": "A Well Out HEAD lift\nB Well Out HEAD lift",
    "VALVES": "",
    "CURVES": "lift 50 48",
    "PATTERNS": "day 0.4 0.4 0.4 0.4 0.6 0.9 1.4 1.6 1.5 1.3 1.1 1.1\n"
    "day 1.2 1.1 1.0 1.0 1.1 1.3 1.5 1.4 1.1 0.9 0.7 0.6\nflat 1\n"
    "price 1 1 1 1 1 1 1 2 2 2 2 2 2 2 2 2 4 4 4 4 2 2 2 1",
    "STATUS": "B Closed",
    "CONTROLS": "LINK A OPEN IF NODE Tower BELOW 3.2\nLINK A CLOSED IF NODE Tower ABOVE 4\n"
    "LINK B OPEN IF NODE Tower BELOW 1.5\nLINK B CLOSED IF NODE Tower ABOVE 3",
    "ENERGY": "Global Efficiency 75\nGlobal Price 0.1\nGlobal Pattern price",
    "TIMES": "Duration 24:00\nHydraulic Timestep 1:00\nPattern Timestep 1:00",
    "OPTIONS": "Units LPS\nHeadloss H-W\nAccuracy 0.00001",
}


def model_text(**sections):
    """The village, with whole sections replaced or added."""
    return (
        "".join(f"[{name}]\n{body}\n\n" for name, body in (VILLAGE | sections).items()) + "[END]\n"
    )


def write_model(folder, **sections):
    path = folder / "village.inp"
    path.write_text(model_text(**sections), encoding="utf-8")
    return path


def write_site(folder, settings="", **sections):
    write_model(folder, **sections)
    path = folder / "village.toml"
    path.write_text(f'network = "village.inp"\n{settings}\n', encoding="utf-8")
    return path


def make_site(folder, settings="", **sections):
    return load_site(write_site(folder, settings, **sections))


def make_problem(folder, settings="", start=MONDAY, **sections):
    return prepare(make_site(folder, settings, **sections), Conditions(start)).problem


def schedule_of(*rows):
    """Rows like "##..#" as an array."""
    return np.array([[mark in "#1" for mark in row] for row in rows], dtype=np.uint8)
