"""Spellings that other versions of EPANET read, and that 2.3 refuses or misreads."""

from dataclasses import replace

from scheduler_service.hydraulics.model.inp import InpFile, Section, join_words, split_words

_FREE_TEXT = ("TITLE", "LABELS", "BACKDROP")


def with_modern_pump_lines(inp: InpFile) -> InpFile:
    """Up to 2.2, a pump's line could hold its power, or its curve as 2 or 5 numbers."""
    curves: list[str] = []
    taken = {words[0] for words in inp.rows("CURVES")}

    def restate(words: list[str]) -> list[str]:
        numbers = words[3:]
        if not all(map(_is_number, numbers)) or len(numbers) not in (1, 2, 5, 6):
            return words
        if len(numbers) == 1:
            return [*words[:3], "POWER", *numbers]
        name = next(name for n in range(1, 10**6) if (name := f"pump-curve-{n}") not in taken)
        taken.add(name)
        heads, flows = (numbers[:1], numbers[1:])
        if len(numbers) > 2:  # shut-off head, then two pairs of head and flow
            heads, flows = [numbers[0], numbers[1], numbers[3]], ["0", numbers[2], numbers[4]]
        curves.extend(join_words([name, *point]) for point in zip(flows, heads, strict=True))
        return [*words[:3], "HEAD", name]

    inp = inp.with_edited("PUMPS", restate)
    return inp.with_section(Section("[CURVES]", (*curves, ""))) if curves else inp


def with_quotes_padded(inp: InpFile) -> InpFile:
    """After a quoted id with a space in it, EPANET reads on past the end of the line's data.

    It reads as far as the id is long, so that many spaces go after the comment mark.
    """

    def pad(line: str) -> str:
        data, _, comment = line.partition(";")
        spaced = sum(len(word) + 2 for word in split_words(line) if " " in word or "\t" in word)
        return f"{data.rstrip()} ;{' ' * spaced}{comment.strip()}" if spaced else line

    def padded(section: Section) -> Section:
        if any(map(section.is_named, _FREE_TEXT)) or not any('"' in each for each in section.lines):
            return section
        return replace(section, lines=tuple(map(pad, section.lines)))

    return replace(inp, sections=tuple(map(padded, inp.sections)))


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
