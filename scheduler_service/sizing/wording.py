"""A design in words and rows of text, in the model's units, for the terminal and the report."""

from collections.abc import Iterator

from scheduler_service.hydraulics.model.units import Units
from scheduler_service.sizing.result import Design


def verdict(design: Design) -> str:
    cost = f"{design.cost:,.2f} {design.currency or ''}".rstrip()
    if not design.feasible:
        return f"NOT FEASIBLE. The nearest design found costs {cost}, and breaks:"
    proof = "No valid design is cheaper" if design.optimal else "It is the cheapest found"
    return f"Valid, at {cost}: every limit holds in a fresh EPANET run. {proof}."


def quantity_rows(design: Design, units: Units) -> list[list[str]]:
    scale, length = units.m_per_length, units.length
    rows = [["Pipe", "Count", f"Length, {length}", f"Cost per {length}", "Cost"]]
    for each in design.bill_of_quantities:
        amounts = (each.length_m / scale, each.cost_per_m * scale, each.cost)
        rows.append([each.option, str(each.pipes), *(f"{amount:,.2f}" for amount in amounts)])
    return [*rows, ["Total", str(len(design.pipes)), "", "", f"{design.cost:,.2f}"]]


def pipe_rows(design: Design, units: Units) -> Iterator[list[str | float]]:
    yield ["pipe", "option", f"diameter [{units.diameter}]", f"length [{units.length}]", "cost"]
    for name, pipe in design.pipes.items():
        sizes = (pipe.diameter_mm / 1000 / units.m_per_diameter, pipe.length_m / units.m_per_length)
        yield [name, pipe.option, *(round(size, 4) for size in sizes), pipe.cost]


def search_words(design: Design) -> str:
    search = design.search
    return (
        f"Search: {search.algorithm}, {search.evaluations:,} evaluations in "
        f"{search.elapsed_s:.1f} s, stopped by {search.stopped_by}."
    )
