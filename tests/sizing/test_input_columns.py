import pytest

from connectors.errors import InputError
from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.sizing.inputs.catalogue import read_catalogue
from scheduler_service.sizing.inputs.limits import head_limits
from tests.support.sites import write_model


@pytest.fixture
def network(tmp_path):
    return read_network(write_model(tmp_path))


def saved(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "diameter_mm,Cost per 100 m\n90,4000",
        "diameter_mm,Price (€/100m)\n90,4000",
        'diameter_mm,"Price per 1,000 ft"\n90,12192',
        "diameter_mm,Price per 5.5 m length\n90,220",
        "Size,OD (mm),ID (mm),Cost (£/m)\nA,110,90,40",
        "ID,Diameter O.D. (mm),Wall (mm),cost_per_m\n1,110,10,40",
        "outside_diameter_mm,SDR,cost_per_m\n110,SDR11,40",
        "Diameter,Cost\n90 mm,40 EUR/m",
        "diameter_mm,cost_per_m\n9 cm,40 €",
        "name,diameter_mm,cost_per_m\nPE,90,40\nTotal,90,40",
        "name,diameter_mm,cost_per_m\nPE,90,40\nPE,90,40\n,180,80",
    ],
)
def test_every_way_of_listing_a_pipe_gives_the_same_one(tmp_path, network, text):
    (option,) = read_catalogue(saved(tmp_path, text), network).options
    assert (option.diameter_m, option.cost_per_m) == pytest.approx((0.09, 40))


@pytest.mark.parametrize(
    ("headers", "cells"),
    [
        ("PN (bar),C", "10,70"),
        ("PN,H-W C", "10,70"),
        ("Pressure class,C value", "PN10,70"),
        ("Working pressure (MPa),Hazen-Williams,ks (mm)", "1,70,0.1"),
    ],
)
def test_ratings_and_roughness_are_read_under_their_usual_names(tmp_path, network, headers, cells):
    path = saved(tmp_path, f"diameter_mm,cost_per_m,{headers}\n90,40,{cells}")
    (option,) = read_catalogue(path, network).options
    assert (option.rating_m, option.roughness) == pytest.approx((102, 70), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Diameter OD (mm),cost_per_m\n110,40", "is not the bore"),
        ("diameter_mm,cost_per_m,unit\n90,40,m\n99,5000,100 m", "line 3.*priced in"),
        ("DN,cost_per_m\n110,40", "is not the bore"),
        ("diameter_mm,cost (k€/km)\n90,40", "whole currency"),
        ("diameter_mm,cost_per_m,roughnes\n90,40,70", "Did you mean 'roughness'"),
        ("diameter_mm,cost_per_m,Manning n\n90,40,0.01", "needs a Hazen-Williams C"),
        ("diameter_mm,cost_per_m\n90 kg,40", "line 2.*unit"),
    ],
)
def test_a_doubtful_catalogue_is_asked_about(tmp_path, network, text, message):
    with pytest.raises(InputError, match=message):
        read_catalogue(saved(tmp_path, text), network)


def test_columns_that_play_no_part_are_named(tmp_path, network):
    path = saved(tmp_path, "diameter_mm,cost_per_m,Weight (kg/m)\n90,40,3")
    assert "'Weight (kg/m)'" in read_catalogue(path, network).notes[0]
    path, notes = saved(tmp_path, "node,elevation,min_pressure_m\nTown,5,30"), []
    head_limits(network, path, None, None, notes.append)
    assert "'elevation'" in notes[0]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Pressure min (m)", "30"),
        ("Pmin [m]", "30"),
        ("MinPressure", "30 m"),
        ("Required pressure (m)", "30"),
    ],
)
def test_a_minimum_is_kept_however_it_is_named(tmp_path, network, header, cell):
    path = saved(tmp_path, f"node,{header},Max pressure (m)\nTown,{cell},70")
    least_m = head_limits(network, path, None, None)[0][list(network.junctions).index("Town")]
    assert least_m == network.junctions["Town"].elevation_m + 30


@pytest.mark.parametrize("header", ["min_presure_m", "pressure_m", "max_velocity"])
def test_a_column_that_may_be_a_limit_is_never_dropped(tmp_path, network, header):
    path = saved(tmp_path, f"node,{header},max_pressure_m\nTown,30,70")
    with pytest.raises(InputError, match=f"{header}.*may be a limit"):
        head_limits(network, path, None, None)
