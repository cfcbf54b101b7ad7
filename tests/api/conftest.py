import matplotlib.pyplot as plt
import pytest
import wntr

from tests.support.sites import write_model


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def village(tmp_path):
    """The village as wntr reads it, with whole sections replaced."""
    return lambda **sections: wntr.network.WaterNetworkModel(str(write_model(tmp_path, **sections)))


@pytest.fixture
def net1():
    """In feet and gallons."""
    return wntr.network.WaterNetworkModel("Net1")


@pytest.fixture
def simulate(tmp_path):
    """In wntr's own build of EPANET."""
    return lambda model: wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run"))
