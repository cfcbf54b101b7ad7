"""Sparkplug B's topic names."""

NAMESPACE = "spBv1.0"
Source = tuple[str, ...]  # group, node and perhaps device


def parse_source(text: str) -> Source:
    """From "spBv1.0/group/node[/device]", or the topic of one of its messages."""
    parts = text.split("/")
    if len(parts) > 3 and parts[2] in ("NBIRTH", "NDATA", "DBIRTH", "DDATA"):
        del parts[2]
    if parts[0] != NAMESPACE or len(parts) not in (3, 4) or not all(parts) or set(text) & set("+#"):
        raise ValueError(f'should be "{NAMESPACE}/group/node" or "{NAMESPACE}/group/node/device"')
    return tuple(parts[1:])
