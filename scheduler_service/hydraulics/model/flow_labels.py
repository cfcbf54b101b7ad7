"""EPANET's keywords for flow units, as people write them."""

_LABELS = {
    "LPS": "L/s", "LPM": "L/min", "MLD": "ML/d", "CMH": "m³/h", "CMD": "m³/d", "CMS": "m³/s",
}  # fmt: skip


def flow_label(keyword: str) -> str:
    """The US units, such as GPM, are written as EPANET spells them."""
    return _LABELS.get(keyword, keyword)
