"""A site from a file, from a wntr model or from plain data."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from connectors.errors import InputError
from scheduler_service.api.wntr_models import FilePath, Model, from_wntr
from scheduler_service.site import load
from scheduler_service.site.model import Site

SiteOrModel: TypeAlias = "Site | Model"


def load_site(path: Model, *, tariff: FilePath | None = None) -> Site:
    """Load a site file, or a bare model as `init` would set it up: an .inp file or wntr's.

    `tariff` replaces the site's tariff; a pump with a tariff of its own keeps it. Later changes to
    a WaterNetworkModel do not reach the site. Raises InputError.
    """
    if isinstance(path, str | PathLike):
        return load.load_site(path, tariff=tariff)
    if isinstance(path, Mapping):
        raise InputError("A dict is not a site yet. Pass it to make_site first.")
    return load.site_of_model(from_wntr(path), None if tariff is None else Path(tariff))


def make_site(settings: Mapping[str, object]) -> Site:
    """A site from a dict with the site file's keys, whose `network` may be a WaterNetworkModel.

    Bare numbers are in the model's units, as in the file, and paths start at the working folder.
    Raises InputError.
    """
    if not isinstance(settings, Mapping):
        raise InputError('make_site takes a dict, like {"network": model}. Or use load_site.')
    model = settings.get("network")
    if model is None or isinstance(model, str | PathLike):
        return load.site_of_data(settings)
    network = from_wntr(model)
    return load.site_of_data({**settings, "network": str(network.inp.path)}, network)


def site_of(given: SiteOrModel) -> Site:
    return given if isinstance(given, Site) else load_site(given)
