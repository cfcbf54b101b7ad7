"""Node ids, statuses and data types."""

from datetime import UTC, datetime

import pytest
from asyncua import ua

from connectors.opcua.data_types import to_variant
from connectors.opcua.session import bad_status
from connectors.opcua.terms import parse_node

Type = ua.VariantType
IN_2040 = datetime(2040, 1, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    "text",
    [
        "i=85",
        'ns=3;s="DB 1"."Level";x=1',
        "nsu=http://plant/a%3Bb;i=7",
        "ns=1;g=09087e75-8e5e-499b-954f-f2a9603db28a",
        "ns=1;b=AAEC",
    ],
)
def test_a_node_id_is_shown_as_it_is_written(text):
    assert str(parse_node(text)) == text


@pytest.mark.parametrize("text", [5, "", "ns=2;s=", "ns=70000;i=1", "i=-1", "i=x", "g=1", "b=*"])
def test_what_is_no_node_id(text):
    with pytest.raises(ValueError, match="should be a node id"):
        parse_node(text)


def test_a_status_is_judged_without_its_flags():
    overflow = 0x480
    assert bad_status(ua.StatusCode(overflow)) is None
    assert bad_status(ua.StatusCode(ua.StatusCodes.Uncertain | overflow)) == "Uncertain"


@pytest.mark.parametrize(
    ("value", "kind", "written"),
    [
        (True, Type.Double, 1.0),
        (0, Type.Boolean, False),
        (84.6, Type.Byte, 85),
        (IN_2040, Type.UInt32, 2208988800),
        (IN_2040, Type.String, "2040-01-01T00:00:00Z"),
    ],
)
def test_a_value_takes_the_nodes_type(value, kind, written):
    variant = to_variant(value, kind)
    assert (variant.VariantType, repr(variant.Value)) == (kind, repr(written))


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (0.85, Type.Int16),
        (850.0, Type.Byte),
        (2, Type.Boolean),
        (IN_2040, Type.Int32),
        (IN_2040, Type.Float),
        (True, Type.String),
    ],
)
def test_a_value_that_would_change_its_meaning_is_refused(value, kind):
    with pytest.raises(ValueError, match=kind.name):
        to_variant(value, kind)
