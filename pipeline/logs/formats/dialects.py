"""The ways in which writers quote and escape the cells of delimited text."""

import re
from dataclasses import dataclass
from functools import cached_property

import polars as pl

# In these patterns § stands for the separator. Each must suit both Python's engine and polars'.
_BARE = r'[^"§\n][^§\n]*'
_ESCAPE = r"\\(?s:.)"
_DOUBLING = r'"(?:[^"]|"")*'
_ESCAPING = rf'"(?:[^"\\]|{_ESCAPE}|"")*'
_ESCAPED = rf"(?:[^\\§\n]|{_ESCAPE})*"
_START = r"(?m)(?:^|§)"
_CONTROLS = {"n": "\n", "t": "\t", "r": "\r", "b": "\b", "f": "\f", "v": "\v", "0": "\0"}
_NO_WORD = re.compile(r"(?i)[-+\d.,: tze]*|true|false|f|na|nan|null|\\n")


@dataclass(frozen=True)
class Dialect:
    name: str
    separator: str
    cell: str
    quoted: str | None
    """The pattern of a quoted cell, up to its closing quote. None if quotes are plain text."""
    escapes_in_quotes: str = ""
    escapes_elsewhere: str = ""
    """The patterns of escape sequences."""

    def split(self, block: str) -> tuple[str, str | None]:
        """Split a block into whole rows and the rest, which is None unless it can start a row."""
        if '"' not in block and not self.escapes_elsewhere:
            return block, ""
        cell = f"(?:{self.cell})"
        rows = self._with_separator(rf"\A(?:{cell}(?:§{cell})*\n)*")
        whole = pl.Series([block]).str.extract_all(rows)[0][0]
        rest = block[len(whole) :]
        unfinished = self._with_separator(rf"\A(?:{cell}§)*(?:{self.quoted or cell}|{cell})\z")
        return whole, rest if not rest or _has(rest, unfinished) else None

    def as_standard(self, rows: str) -> str:
        """The same rows, as RFC 4180 would have them."""
        return rows if self.name == "standard" else self._special_cells.sub(self._requoted, rows)

    @cached_property
    def _special_cells(self) -> re.Pattern[str]:
        special = r'(?<![^§\n])(?!\\N[§\n])(?=[^§\n"\\]*["\\])'
        quoted = rf'(?P<quoted>{self.quoted or "(?!)"})" *'
        return re.compile(self._with_separator(rf"{special}(?:{quoted}|{self.cell})(?=[§\n])"))

    def _requoted(self, cell: re.Match[str]) -> str:
        text, escapes = cell[0], self.escapes_elsewhere
        if cell["quoted"]:
            text, escapes = cell["quoted"][1:], self.escapes_in_quotes
        if escapes:
            text = re.sub(escapes, lambda pair: _CONTROLS.get(pair[0][1], pair[0][1]), text)
        return '"' + text.replace('"', '""') + '"'

    def _with_separator(self, pattern: str) -> str:
        return _with_separator(pattern, self.separator)


def dialects_of(separator: str) -> dict[str, Dialect]:
    standard = rf'{_DOUBLING}" *|{_BARE}|'
    either = rf'{_ESCAPING}" *|(?:[^"\\§\n]|{_ESCAPE}){_ESCAPED}|'
    dialects = (
        Dialect("standard", separator, standard, _DOUBLING, '""'),
        Dialect("spark", separator, rf'{_ESCAPING}" *|{_BARE}|', _ESCAPING, r'\\["\\]|""'),
        Dialect("mysql", separator, either, _ESCAPING, f'{_ESCAPE}|""', _ESCAPE),
        # It keeps a cell such as `"red" shoes`, among others that are well quoted.
        Dialect("lenient", separator, rf'"(?:[^"\n]|"")*"{_BARE}|{standard}', _DOUBLING, '""'),
        Dialect("unquoted", separator, r"[^§\n]*", None),
        Dialect("postgres", separator, _ESCAPED, None, escapes_elsewhere=_ESCAPE),
    )
    return {dialect.name: dialect for dialect in dialects}


def opens_a_quote(block: str, separator: str) -> bool:
    return '"' in block and _has(block, _with_separator(f'{_START}"', separator))


def likeliest(block: str, separator: str, *, has_quoted_header: bool) -> list[str]:
    """The names of the dialects to try on a block, in order. The first that fits it is taken."""

    def has(pattern: str) -> bool:
        return _has(block, _with_separator(pattern, separator))

    has_escapes = "\\" in block and has(r"\\[^N]")
    if not (has_escapes or '"' in block):
        return ["standard"]
    quoting = ["standard", *["spark", "mysql"] * has_escapes, "lenient"]
    if has_escapes and has(r'\\"') and not opens_a_quote(block, separator):
        quoting.insert(0, "mysql")
    if separator in ",;" or has_quoted_header:
        return quoting
    literal = ["unquoted", *["postgres"] * has_escapes]
    # A Windows path has backslashes too, so it takes a null to show that a database wrote them.
    if (
        has_escapes
        and has(r"(?m)(?:^|§)\\N(?:§|$)")
        and has(r"""\A(?:[^\\]|\\[Nbfnrtv0\\'§\n])*\z""")
    ):
        literal.reverse()
    # Writers quote either the cells that need it or all text. Anything else is part of the cell.
    cells = re.split(f"[{re.escape(separator)}\n]", block[: 1 << 16])[:-1]
    has_bare_text = any('"' not in cell and not _NO_WORD.fullmatch(cell) for cell in cells)
    is_needless = has_bare_text and has(rf'{_START}"[^",;§\n]+(?:"[^"]|§|$)')
    is_quoting = has(rf'{_START}"(?:[^"§\n]*(?:""|\\")|[-+\d.: TZ]*"(?:§|$))')
    if opens_a_quote(block, separator) and (is_quoting or not is_needless):
        return quoting + literal
    return literal + quoting


def _with_separator(pattern: str, separator: str) -> str:
    return pattern.replace("§", f"\\x{ord(separator):02x}")


def _has(text: str, pattern: str) -> bool:
    return bool(pl.Series([text]).str.contains(pattern)[0])
