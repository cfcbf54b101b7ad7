"""Demand factors, as they land in a model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheduler_service.hydraulics.editing.adjustment import DemandFactors, adjust
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.reader import parse_network
from tests.support.sites import ROOT, model_text

FACTORS = np.linspace(0.6, 1.4, 24).tolist()


@given(
    step_min=st.sampled_from([20, 60, 120, 360]),
    clock_h=st.integers(0, 23),
    pattern_start_h=st.integers(0, 5),
    shared=st.booleans(),
)
def test_factors_follow_the_clock_and_touch_only_their_own_demands(
    step_min, clock_h, pattern_start_h, shared
):
    text = model_text(
        JUNCTIONS=f"Out 0 0\nTown 10 20 day\nFarm 12 10 {'day' if shared else 'price'}",
        TIMES=f"Pattern Timestep {step_min} MIN\n"
        f"Start ClockTime {clock_h}:00\nPattern Start {pattern_start_h}:00",
    )
    old = parse_network(InpFile.parse(ROOT / "model.inp", text))
    new = parse_network(adjust(old, {}, [DemandFactors([("Town", 0)], "day", FACTORS)]).inp)
    for time_s in range(600, 7 * 86400, 5000):
        town, farm = (
            new.pattern_value(new.junctions[name].demands[0].pattern, time_s)
            / old.pattern_value(old.junctions[name].demands[0].pattern, time_s)
            for name in ("Town", "Farm")
        )
        assert (town, farm) == pytest.approx((FACTORS[(clock_h + time_s // 3600) % 24], 1))
