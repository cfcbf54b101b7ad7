"""The versions of a site's model, and which of them is in use. Version 0 is the user's own file."""

from dataclasses import replace
from datetime import datetime

from pydantic import BaseModel

from connectors.errors import list_some
from scheduler_service.daemon.storage.store import Store
from scheduler_service.hydraulics.editing.adjustment import Adjusted
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.site.model import Site

_IN_USE = "model_version"  # the stored fact


class Version(BaseModel):
    number: int
    replaced: int  # the version that was in use before it
    adopted_at: datetime
    inp: str
    origins: dict[str, str | None]


class ModelVersions:
    """Changes raise StoreError where they cannot be kept, and then do not happen."""

    def __init__(self, store: Store, source: Site) -> None:
        self._store = store
        self.source = self.site = source
        self.change_source(source)

    @property
    def numbers(self) -> list[int]:
        """The versions that were fitted to the user's present file."""
        return [0, *self._store.model_numbers(self._digest)]

    @property
    def is_outdated(self) -> bool:
        """Whether the version last chosen belongs to a file that has since been replaced."""
        return bool(self._store.fact(_IN_USE, 0) != self.site.model_version)

    def change_source(self, source: Site) -> None:
        self.source = source
        self._digest = source.network.digest
        number = self._store.fact(_IN_USE, 0)
        self.site = self._site_with(number if number in self.numbers else 0)

    def change_prices(self, source: Site) -> None:
        """The model is the same, so the version in use stays."""
        self.source = source
        in_use = self.site
        self.site = replace(
            source,
            network=in_use.network.equipped_like(source.network),
            zones=in_use.zones,
            model_version=in_use.model_version,
        )

    def adopt(self, model: Adjusted, now: datetime) -> None:
        version = Version(
            number=self._store.last_model_number() + 1,
            replaced=self.site.model_version,
            adopted_at=now,
            inp=model.inp.text,
            origins=model.origins,
        )
        self._store.add_model(
            version.number, self._digest, version.model_dump_json(), self.site.model_version
        )
        self.use(version.number)

    def roll_back(self, number: int | None) -> None:
        """To that version, or to the one that the present one replaced. Raises ValueError."""
        if number is None:
            if not self.site.model_version:
                raise ValueError("the user's own model is in use, so there is nothing to undo")
            number = self._read(self.site.model_version).replaced
        if number not in self.numbers:
            kept = list_some(map(str, self.numbers), most=len(self.numbers))
            raise ValueError(f"there is no version {number} of this model. Choose from {kept}")
        self.use(number)

    def use(self, number: int) -> None:
        site = self._site_with(number)
        self._store.set_facts({_IN_USE: number})
        self.site = site

    def _read(self, number: int) -> Version:
        return Version.model_validate_json(self._store.model(number))

    def _site_with(self, number: int) -> Site:
        if not number:
            return self.source
        version, source = self._read(number), self.source
        own = source.network.inp
        network = parse_network(InpFile.parse(own.path, version.inp, own.code_page))
        # A zone that names a pattern also holds the patterns that were copied from it.
        zones = {
            name: replace(
                zone,
                patterns=zone.patterns
                | {new for new, old in version.origins.items() if old in zone.patterns},
            )
            for name, zone in source.zones.items()
        }
        network = network.equipped_like(source.network)
        return replace(source, network=network, zones=zones, model_version=number)
