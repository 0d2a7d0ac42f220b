"""Formats that are known and not read, so that a message can name them."""

import re

from pipeline.logs.formats.format import Probe

_UNPACK = "Unpack it"
_EXPORT = "Export it as Parquet or CSV"
_NAME_A_TABLE = "Name it alone, as FILE#TABLE"

# The pattern of its first bytes, its suffixes, and the remedy.
_FORMATS: dict[str, tuple[bytes, str, str]] = {
    "an OpenDocument sheet": (rb"PK.{28}mimetype", ".ods", "Save it as xlsx"),
    "a binary Excel workbook": (rb"PK.*xl/\w+\.bin", ".xlsb", "Save it as xlsx"),
    "an old or encrypted Excel workbook": (rb"\xd0\xcf\x11\xe0", ".xls", "Save it as plain xlsx"),
    "a zip archive": (
        rb"PK\x03\x04.{26}(?!\[Content_Types]|_rels/|docProps/|xl/|customXml/|docMetadata/)",
        ".zip",
        _UNPACK,
    ),
    "a tar archive": (rb".{257}ustar[\0 ]", ".tar .tgz", _UNPACK),
    "a 7-Zip archive": (rb"7z\xbc\xaf", ".7z", _UNPACK),
    "a RAR archive": (rb"Rar!\x1a", ".rar", _UNPACK),
    "compressed with LZO": (rb"\x89LZO", ".lzo .lzo_deflate", _UNPACK),
    "compressed with Snappy, not as Hadoop does it": (
        rb".{0,4}(sNaPpY|\x82SNAPPY)",
        ".sz",
        _UNPACK,
    ),
    "compressed with Unix compress": (rb"\x1f\x9d", ".z", _UNPACK),
    "encrypted": (
        rb"PARE[\0-\xff]{0,3}\0|-----BEGIN PGP|age-encryption",
        ".gpg .pgp",
        "Decrypt it",
    ),
    "a Hadoop SequenceFile": (rb"SEQ[\x04-\x06]", ".seq", _EXPORT),
    "a Hive RCFile": (rb"RCF\x01", ".rc", _EXPORT),
    "a Python pickle": (rb"\x80[\x02-\x05]", ".pkl .pickle", _EXPORT),
    "an HDF5 file": (rb"\x89HDF", ".h5 .hdf5", _EXPORT),
    "a NumPy array": (rb"\x93NUMPY", ".npy .npz", _EXPORT),
    "an R data file": (rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]", ".rds .rdata", _EXPORT),
    "a Feather file of version 1": (rb"FEA1\0", "", _EXPORT),
    "a Stata, SPSS or SAS file": (rb"<stata_dta>|\$FL[23]", ".dta .sav .sas7bdat", _EXPORT),
    "a PostgreSQL dump": (rb"PGDMP|PGCOPY\n", "", "Read the table from its database"),
    "a SQLite database": (rb"SQLite format 3\0", ".sqlite .sqlite3", _NAME_A_TABLE),
    "a DuckDB database": (rb".{8}DUCK.{0,8}\0", ".duckdb", _NAME_A_TABLE),
    "a PDF": (rb"%PDF-", "", _EXPORT),
    "an HTML or XML page, such as a failed download leaves": (
        rb"(\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)",
        "",
        _EXPORT,
    ),
    "a Git LFS pointer": (rb"version \S+git-lfs", "", "Fetch it with `git lfs pull`"),
}
SUFFIXES = {suffix for _, suffixes, _ in _FORMATS.values() for suffix in suffixes.split()}


def refusal(probe: Probe) -> str | None:
    """The message for a file that is in one of these formats."""
    by_content = (name for name in _FORMATS if re.match(_FORMATS[name][0], probe.start, re.DOTALL))
    by_suffix = (name for name in _FORMATS if probe.file.suffix in _FORMATS[name][1].split())
    if name := next(by_content, None) or next(by_suffix, None):
        return f"{probe.file.name} is {name}. {_FORMATS[name][2]}, or leave it out."
    return None
