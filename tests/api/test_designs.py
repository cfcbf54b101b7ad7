import pandas as pd
import pytest

from scheduler_service import InputError, design

CATALOGUE = pd.DataFrame(
    {"diameter_in": [0, 6, 10, 14, 18], "cost_per_ft": [0, 26, 46, 70, 95], "roughness": 130}
)
BRIEF = {"max_evaluations": 150, "workers": 1}


def test_a_design_gives_its_pressures_in_wntr(net1, simulate):
    net1.options.time.duration = 6 * 3600
    limits = pd.DataFrame({"min_pressure_m": [72.0]}, index=["32"])
    sized = design(net1, CATALOGUE, min_pressure_m=60, limits=limits, **BRIEF)
    applied = sized.apply_to(net1)
    pressures_m, tightest = simulate(applied).node["pressure"], sized.table("limits")
    assert sized.feasible and pressures_m["32"].min() >= 72
    for limit in tightest.itertuples():
        assert pressures_m[limit.element].min() == pytest.approx(limit.value, abs=0.01)
    closed = {name for name, pipe in applied.pipes() if pipe.initial_status.name == "Closed"}
    assert closed and closed == set(sized.table().query("not built").index)
    assert net1.get_link("10").roughness == 100

    bill = sized.table("quantities", local=True)
    assert set(bill["diameter [in]"].round(6)) <= set(CATALOGUE["diameter_in"])
    assert (bill["length [ft]"] * bill["cost_per_ft"]).sum() == pytest.approx(sized.cost, rel=1e-6)
    assert sized.table(local=True)["length [ft]"]["10"] == pytest.approx(10530)
    local = sized.table("limits", local=True)
    assert local["value"].to_numpy() == pytest.approx(1.4216 * tightest["value"], rel=1e-4)
    drawn = {each.get_label(): len(each.get_paths()) for each in sized.plot().axes[0].collections}
    assert bill["pipes"].to_dict().items() <= drawn.items()


def test_files_give_what_tables_give(net1, tmp_path):
    CATALOGUE.to_csv(tmp_path / "pipes.csv", index=False)
    given = {"min_pressure_m": 60, "pipes": ["31", "122"], **BRIEF}
    of_files = design(net1.name, tmp_path / "pipes.csv", **given)
    assert of_files.table().equals(design(net1, CATALOGUE, **given).table())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "Give min_pressure_m"),
        ({"min_pressure_m": 20, "max_pressure_m": 10}, "max_pressure_m is not above"),
        ({"min_pressure_m": "2bar"}, "Give a number"),
        ({"min_pressure_m": 20, "pipes": ["9"]}, "pipes: the model has no pipe '9'"),
    ],
)
def test_bad_input_is_named(net1, given, message):
    with pytest.raises(InputError, match=message):
        design(net1, CATALOGUE, **given)
