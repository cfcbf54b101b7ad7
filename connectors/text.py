"""Text files in the encodings that people save them in."""

import codecs
import os
import re
from pathlib import Path

from connectors.errors import InputError

MAX_FILE_BYTES = 200 * 2**20
WESTERN = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_BYTES = 2**20


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if too_large or len(data) > max_bytes:
        raise InputError(
            f"{path}: is over the limit of {max_bytes // 2**20} MiB. Check that it is the right file."
        )
    return data


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    return decode(path, read_bytes(path, max_bytes))[0]


def decode(path: Path, data: bytes, code_page: str | None = None) -> tuple[str, str | None]:
    """The text, with plain newlines and without marks or padding, and its code page if not Unicode.

    `code_page` applies only to a file that is not Unicode. Without it, one is inferred.
    """
    if (text := _as_unicode(data)) is not None:
        code_page = None
    else:
        code_page = code_page or _likely_code_page(data)
        try:
            text = _as_western(data) if code_page == WESTERN else data.decode(code_page)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: is not {code_page} text. Save the file as UTF-8."
            ) from None
    text = text.rstrip("\0\x1a\ufffd").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Export it as text from its program.")
    return re.sub("\r*\n|\r", "\n", text), code_page


def parse_code_page(name: object) -> str:
    try:
        if "A;\n".encode(str(name)) == b"A;\n":
            return codecs.lookup(str(name)).name
    except (LookupError, ValueError):
        pass
    raise ValueError(f'{name!r} is not a code page. Name one like "cp1250" or "gbk"')


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    """Write so that a reader never sees half a file."""
    data = text.encode(encoding, "backslashreplace")
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            path.write_bytes(data)
            return
        target = path.resolve()
        partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
        try:
            partial.write_bytes(data)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another path."
        ) from None


def _as_unicode(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data.rstrip(b"\0")[:4000]
    if head.count(0) > len(head) / 5:
        little_endian = head[1::2].count(0) > head[::2].count(0)
        return data.decode("utf-16-le" if little_endian else "utf-16-be", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return None


def _likely_code_page(data: bytes) -> str:
    """Accents stand alone among plain letters. Other scripts fill whole words."""
    words = re.findall(rb"[\x80-\xff][@-\xff]*", data[:_SAMPLE_BYTES])
    runs = re.findall(rb"[\x80-\xff]{3,}|(?:[\x81-\x83].){2,}", b" ".join(words))
    runs = [run for run in runs if len(set(run)) > 2]
    if 2 * sum(map(len, runs)) <= sum(byte > 127 for word in words for byte in word):
        return WESTERN
    from charset_normalizer import from_bytes

    sample = b" ".join(dict.fromkeys(words))
    for match in from_bytes(sample, cp_isolation=_OTHER_SCRIPTS):
        try:
            data.decode(match.encoding)
            return match.encoding
        except UnicodeDecodeError:
            continue
    return WESTERN


def _as_western(data: bytes) -> str:
    """Line by line, since a file that two editors have saved can be partly UTF-8."""

    def line_text(line: bytes) -> str:
        for encoding in ("utf-8", WESTERN):
            try:
                return line.decode(encoding)
            except UnicodeDecodeError:
                continue
        return line.decode("latin-1")

    return "\n".join(map(line_text, data.split(b"\n")))
