"""What each column of a catalogue holds, by the names that suppliers and engineers give them."""

from collections import defaultdict
from dataclasses import dataclass

from connectors.tables.table import Column, Table
from scheduler_service.sizing.inputs.columns import (
    header_with,
    holds_numbers,
    only,
    resembled,
    split_amounts,
    unit_in,
    words_of,
)

_LENGTHS = ("mm", "cm", "m", "in", "ft")
_PRESSURES = ("bar", "psi", "kpa", "mpa")
_WORDS = {
    role: frozenset(words.split())
    for role, words in {
        "cost": "cost costs price prices rate preis kosten prix cout precio coste costo prezzo",
        "H-W": "hazen williams hw chw hwc",
        "C-M": "manning mannings",
        "D-W": "darcy weisbach dw colebrook ks epsilon ε",
        "roughness": "roughness rough rauheit rauhigkeit rugosite rugosidad rugosity scabrezza",
        "rating": "pn rating rated class pressure mop maop pfa pma nenndruck druckstufe",
        "wall": "wall thickness wandstarke wanddicke epaisseur espesor",
        "sdr": "sdr dr",
        "outside": "od outer outside external ext aussendurchmesser aussen exterieur exterior esterno",
        "nominal": "dn nominal nom nb nps nennweite",
        "bore": "inner internal inside int bore innendurchmesser innen interieur interior interno",
        "diameter": "diameter diam dia durchmesser diametre diametro ø",
    }.items()
}
# Symbols count only where they are all that a header says, beside its unit.
_SYMBOLS = {"c": "H-W", "n": "C-M", "k": "D-W", "d": "diameter", "di": "bore", "id": "bore"}
_SYMBOLS |= {"de": "outside", "da": "outside", "do": "outside", "size": "nominal"}
_FILLERS = (*_LENGTHS, "pipe", "value", "factor", "coefficient", "coeff", "s", "avg", "average")
_NAMES = ("name", "label", "description", "size", "pipe", "product", "item", "option", "id")
_SIZES = ("outside", "nominal", "bore", "diameter")
_LONG_WORDS = [word for words in _WORDS.values() for word in words if len(word) > 5]

find_header = header_with(
    {"id", "d", "di", "size"}.union(*(_WORDS[role] for role in _SIZES)), _WORDS["cost"]
)


@dataclass(frozen=True)
class CatalogueColumns:
    diameter: Column
    wall: Column | None  # with this or `sdr`, the diameter is the outside one
    sdr: Column | None
    cost: Column
    roughness: Column | None
    roughness_formula: str | None  # the one that its header names
    rating: Column | None
    names: Column | None
    unused: list[Column]
    may_be_outside: bool  # a wall is given beside a diameter that does not say which it is


def find_columns(table: Table, formula: str) -> CatalogueColumns:
    """`formula` is the model's, and picks among several columns of roughness."""
    roles: dict[str | None, list[Column]] = defaultdict(list)
    for column in table.columns:
        roles[_role(column)].append(column)
    for column in filter(holds_numbers, roles[None]):
        if word := resembled(column, _LONG_WORDS):
            raise table.error(None, f"{column.header!r} is not understood. Did you mean {word!r}?")
        if unit_in(column.header, _PRESSURES):
            problem = f"{column.header!r} may be a rating. Name it like pressure_rating_bar"
            raise table.error(None, f"{problem}, or remove it")
    wall = sdr = None
    if (diameter := only(table, roles["bore"] or roles["diameter"])) is None:
        diameter, wall = only(table, roles["outside"]), only(table, roles["wall"])
        sdr = None if wall else only(table, roles["sdr"])
        if diameter is None or not (wall or sdr):
            sizes = roles["outside"] + roles["nominal"]
            problem = (
                f"{sizes[0].header!r} is not the bore" if sizes else "no column gives the bore"
            )
            cure = "Add inner_diameter_mm, or give outer_diameter_mm with wall_mm or SDR"
            raise table.error(None, f"{problem}. {cure}")
    if (cost := only(table, roles["cost"], r"(unit_)?(cost|price)")) is None:
        raise table.error(None, "no column gives the cost. Add one like cost_per_m")
    kind = next((k for k in (formula, "roughness", "H-W", "D-W", "C-M") if roles[k]), "roughness")
    roughness = only(table, roles[kind], "roughness|hazen_williams|hw_c|c_factor|manning")
    rating = only(table, roles["rating"], r"(pressure_)?(rating|class)|max(imum)?_pressure")
    used = [diameter, wall, sdr, cost, roughness, rating]
    names = next((c for name in _NAMES if (c := table.find([name])) and c not in used), None)
    unused = [column for column in table.columns if column not in (*used, names)]
    named = None if kind == "roughness" else kind
    in_doubt = bool(roles["wall"] or roles["sdr"]) and not (roles["bore"] or roles["outside"])
    return CatalogueColumns(
        diameter, wall, sdr, cost, roughness, named, rating, names, unused, in_doubt
    )


def _role(column: Column) -> str | None:
    words = words_of(column.header)
    role = next((role for role, known in _WORDS.items() if known.intersection(words)), None)
    if role == "diameter" and "id" in words:
        return "bore"
    if role == "rating" and not holds_numbers(column) and not unit_in(column.header, _PRESSURES):
        return role if {"pn", "pressure"}.intersection(words) else None  # a material's class
    symbols = [word for word in words if word not in _FILLERS]
    if role is not None or len(symbols) != 1 or not holds_numbers(column):
        return role
    role = _SYMBOLS.get(symbols[0])
    # Without a length, "ID" numbers the rows.
    has_length = any(unit_in(text, _LENGTHS) for text in (column.header, *split_amounts(column)[1]))
    return role if has_length or role not in _SIZES else None
