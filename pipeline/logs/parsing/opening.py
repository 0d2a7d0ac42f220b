"""Open sources as logs, and pass over the files in a log's folder that are not logs."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath

from pipeline.config import Settings
from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.formats.detect import MAGIC, open_table, reading
from pipeline.logs.formats.format import Probe
from pipeline.logs.formats.header import plain
from pipeline.logs.formats.table import Hints, RawTable
from pipeline.logs.parsing.condition import Filter
from pipeline.logs.parsing.log_file import LogFile, header_of
from pipeline.logs.parsing.names import match, renames_of
from pipeline.logs.parsing.reshaped import Reshaped
from pipeline.logs.parsing.unused import may_tell_clicks, role_of
from pipeline.logs.source import Source, SourceFile
from pipeline.logs.sources.tables import TablePart
from pipeline.schema import CLICK_COUNT, CONVERSIONS, SEVERAL, LogKind

_SIDECAR = re.compile(
    r"(?i)(\.(metadata|crc|md5|sha\d+|done|ok|avsc|schema)|manifest(\.json|\.csv)?|^_success"
    r"|^thumbs\.db|^desktop\.ini|zone\.identifier)$"
)
# The last is how the AWS command line names a download that is under way.
_UNFINISHED = re.compile(
    r"(?i)(\.(_copying_|te?mp|part|partial|filepart|(cr)?download|in-?progress|pending|!sync)"
    r"|_\.gstmp|\.(csv|tsv|jsonl?|parquet|gz)\.(?=\d*[a-f])[\da-f]{8})$"
)
# A first line that has several cells, one of them a number, starts a file with no header.
_ROW_OF_DATA = re.compile(rb"(?![\[{])(?:.*[\t\x01|;,]){2}[\d.]+\r?[\t\x01|;,\n]")
SIDECARS = "they describe other files"
"""The one reason to pass files over that cannot lose a row."""
_SMALL_BYTES = 200
_NEVER_EMPTY = (".parquet", ".pq", ".arrow", ".feather", ".xlsx")


def open_source(
    source: Source, expected: frozenset[str], given: Input, *, configured: bool
) -> RawTable:
    """Open a file or a part of a table. A header is known by its `expected` plain names."""
    if isinstance(source, TablePart):
        return source.table.open(source)
    assert isinstance(source, SourceFile)
    given = given.for_file(source.name)
    with reading(source):
        return open_table(
            source, Hints(expected, given.encoding, given.sheet, configured, given.dialect)
        )


def open_log(source: Source, kind: LogKind, settings: Settings) -> LogFile:
    """Read a source's header, and match it to the columns of `kind`."""
    given, renames = settings.input, renames_of(settings)
    names = (part for name in (*kind.columns, *renames.values()) for part in name.split(SEVERAL))
    if kind.shares_renames:
        given = given.model_copy(update={"sheet": None, "reshape": None})
    expected = frozenset(map(plain, [*names, *re.findall(r"[^\W\d]\w*", given.reshape or "")]))
    table = open_source(source, expected, given, configured=kind.configured)
    if given.reshape:
        with reading(source):
            table = Reshaped(table, given.reshape, given.time_zone, given.null_values)
    header = header_of(table)
    may_lack = [*CONVERSIONS] if given.clicks else []
    if "shown" in kind.columns and (renames.get("shown") or "shown" in map(plain, header)):
        may_lack += ["position"] * ("position" not in renames)
    columns = match(source.name, header, kind, renames, may_lack, has_header=table.has_header)
    if "impressions" in columns and "clicked" in columns:
        kind, columns = kind.plus(CLICK_COUNT), columns | {"click_count": columns["clicked"]}
    if "sample_rate" in columns:
        if "weight" in columns:
            raise InputError(
                f"{source.name} has a weight, and sample_rate is its inverse. Ignore one of them, "
                'as in weight = "" under [columns].'
            )
        columns["weight"] = columns["sample_rate"]
    _require_no_bid_in_id(columns)
    key = "clicks_where" if kind.shares_renames else "where"
    condition = Filter.of(key, text, table, header) if (text := getattr(given, key)) else None
    file = LogFile(table, kind, columns, condition)
    if kind.configured:
        readable = {*table.beside(file.used), *source.partitions}
        may_matter = may_tell_clicks if kind.shares_renames else role_of
        file.watched.extend(name for name in file.ignored if name in readable and may_matter(name))
    return file


def _require_no_bid_in_id(columns: Mapping[str, str]) -> None:
    """Refuse an `auction_id` that includes the bid or the price, as it would separate rivals.

    A log whose rows count impressions may be grouped that way, and is allowed.
    """
    parts = [] if "impressions" in columns else columns.get("auction_id", "").split(SEVERAL)
    for ours in ("bid", "price"):
        if columns.get(ours) in parts:
            raise InputError(
                f"{columns[ours]!r} is the {ours}, and is also part of auction_id, so ads that "
                "competed would be read as separate auctions. Take it out of auction_id under "
                "[columns]. If an ad bids several times in an auction, set repeated_bids = "
                '"highest" under [input].'
            )


def why_passed_over(source: Source, kind: LogKind, settings: Settings) -> str | None:
    """Why a file that lies among a log's is not part of it, or None if it is."""
    if not isinstance(source, SourceFile):
        return None
    name = PurePath(source.name).name
    if _SIDECAR.search(name):
        return SIDECARS
    if _UNFINISHED.search(name):
        return "their names say that they are still being copied"
    if not source.has_unknown_suffix and (
        source.size > _SMALL_BYTES or source.suffix in _NEVER_EMPTY
    ):
        return None
    with reading(source):
        start = Probe(source, Hints(frozenset(), None, None, False)).start if source.size else b""
    if start.strip(b" \t\r\n\xef\xbb\xbf") in (b"", b"[]"):
        return "they are empty"
    is_reshaped = settings.input.reshape and not kind.shares_renames  # Its ids may be anywhere.
    if not source.has_unknown_suffix or start.startswith(MAGIC) or is_reshaped:
        return None
    text = plain(start.replace(b"\0", b"").decode(errors="ignore"))
    key = kind.required[0]
    theirs = settings.columns.get(key, key).partition(SEVERAL)[0].rpartition(".")[2]
    if _ROW_OF_DATA.match(start[:1000]) or (
        not theirs.isdigit() and (plain(key) in text or plain(theirs) in text)
    ):
        return None
    return "they have no column of auction ids"


def open_all(
    sources: Sequence[Source], kind: LogKind, settings: Settings
) -> tuple[list[LogFile], dict[str, str]]:
    """Open the sources that are logs, and say why each of the others is not.

    If none is, they are all opened, so that the error says why.
    """
    reasons = {s.name: why for s in sources if (why := why_passed_over(s, kind, settings))}
    if logs := [source for source in sources if source.name not in reasons]:
        return [open_log(source, kind, settings) for source in logs], reasons
    for source in sources:
        if (
            isinstance(source, SourceFile)
            and source.has_unknown_suffix
            and _UNFINISHED.search(source.name)
        ):
            raise InputError(
                f"{source.name} is still being copied, by its name. Wait, or rename it."
            )
    return [open_log(source, kind, settings) for source in sources], {}
