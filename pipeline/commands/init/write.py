"""Sample a log, guess its columns, and write the config."""

from collections.abc import Sequence
from pathlib import Path

from pipeline.commands.init.columns import guess_columns, guess_conversions
from pipeline.commands.init.config import draft
from pipeline.commands.init.meaning import with_meaning
from pipeline.commands.init.sample import Sample, click_files
from pipeline.config import Settings
from pipeline.errors import InputError


def write_starter(
    logs: Sequence[str], clicks: Sequence[str], path: Path, encoding: str | None, sheet: str | None
) -> str:
    """Write the config, and return its text."""
    if path.is_dir() or (path.exists() and path.stat().st_size):
        raise InputError(f"{path} is already there. Move it, or choose another --out.")
    settings = Settings().changed(
        "input", logs=list(logs), clicks=list(clicks) or None, encoding=encoding, sheet=sheet
    )
    if not clicks:
        settings = settings.changed("input", clicks=click_files(settings) or None)
    sample = Sample.of(settings)
    click_sample = Sample.of_clicks(settings)
    in_clicks = guess_conversions(click_sample) if click_sample else {}
    text = draft(
        sample, with_meaning(sample, guess_columns(sample)), in_clicks, settings, path.parent
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from error
    return text
