"""Put a value into a node's own data type, or refuse it."""

from datetime import datetime

from asyncua import ua

from connectors.opcua.terms import Value
from connectors.times import format_utc

_Type = ua.VariantType
_RANGES = {
    _Type.Boolean: (0, 1),
    _Type.SByte: (-(2**7), 2**7 - 1),
    _Type.Byte: (0, 2**8 - 1),
    _Type.Int16: (-(2**15), 2**15 - 1),
    _Type.UInt16: (0, 2**16 - 1),
    _Type.Int32: (-(2**31), 2**31 - 1),
    _Type.UInt32: (0, 2**32 - 1),
    _Type.Int64: (-(2**63), 2**63 - 1),
    _Type.UInt64: (0, 2**64 - 1),
}
_MOST_ROUNDING = 0.02  # lets a speed of 25% or more be written in whole percent


def to_variant(value: Value, kind: ua.VariantType) -> ua.Variant:
    """A time becomes seconds since 1970 in a number. Raises ValueError where meaning would be lost."""
    if isinstance(value, datetime):
        if kind in (_Type.DateTime, _Type.String):
            return ua.Variant(value if kind == _Type.DateTime else format_utc(value), kind)
        if kind == _Type.Float:
            raise ValueError("a Float is too coarse for a time")
        value = int(value.timestamp())
    if kind in (_Type.Float, _Type.Double):
        return ua.Variant(float(value), kind)
    if kind not in _RANGES:
        raise ValueError(f"its type {kind.name} cannot hold a number")
    (least, most), whole = _RANGES[kind], round(value)
    if not least <= whole <= most:
        raise ValueError(f"its type {kind.name} is too small for the value")
    if abs(whole - value) > _MOST_ROUNDING * abs(value):
        raise ValueError(f"its type {kind.name} cannot hold a fraction; give a scale")
    return ua.Variant(bool(whole) if kind == _Type.Boolean else whole, kind)
