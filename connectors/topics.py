"""MQTT topic names."""


def check_filter(text: str) -> str:
    """A topic, in which + and a final # may stand for whole levels. Raises ValueError."""
    levels = text.split("/")
    plain = [level for level in (*levels[:-1], levels[-1].replace("#", "+")) if level != "+"]
    if not text or len(text) > 1000 or "\0" in text or set("".join(plain)) & set("+#"):
        raise ValueError("should be an MQTT topic, in which + and a final # stand for whole levels")
    return text


def topic_level(name: str) -> str:
    """A name as one level of a topic, with MQTT's special characters percent-encoded."""
    return "".join(f"%{ord(c):02X}" if c in "%/+#" or c < " " else c for c in name)
