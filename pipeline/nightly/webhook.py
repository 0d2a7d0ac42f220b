"""Post a message to a Slack-compatible webhook. Its URL is a secret, so no error quotes it."""

import json
import os
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from itertools import accumulate, takewhile
from typing import NamedTuple
from urllib.error import HTTPError, URLError
from urllib.request import HTTPRedirectHandler, Request, build_opener

URL_VARIABLE = "AUCTION_REPLAY_WEBHOOK_URL"
TIMEOUT_SECONDS = 4
_LONGEST_WAIT = timedelta(days=1)
_MENTION = re.compile(r"@(?=(?:channel|here|everyone|all)\b)", re.IGNORECASE)


class Refusal(NamedTuple):
    reason: str
    wait: timedelta = timedelta()
    """How long the webhook asked to be left alone."""


def webhook_url() -> str | None:
    return os.environ.get(URL_VARIABLE, "").strip() or None


def post(url: str, text: str) -> Refusal | None:
    """Return why the message was not accepted, or None if it was."""
    if not url.lower().startswith(("http://", "https://")):
        return Refusal(f"{URL_VARIABLE} must start with https:// or http://.")
    body = json.dumps({"text": _escaped(text), "mrkdwn": False, "unfurl_links": False}).encode()
    headers = {"Content-Type": "application/json", "User-Agent": "auction-replay"}
    try:
        build_opener(_NoRedirects).open(
            Request(url, body, headers), timeout=TIMEOUT_SECONDS
        ).close()
    except HTTPError as error:
        error.close()
        wait = _retry_after(error.headers.get("Retry-After", ""))
        return Refusal(f"The webhook answered with status {error.code}.", wait)
    except (OSError, HTTPException, ValueError) as error:
        cause = error.reason if isinstance(error, URLError) else error
        if isinstance(cause, TimeoutError):
            return Refusal(f"The webhook did not answer in {TIMEOUT_SECONDS} seconds.")
        kind = type(cause).__name__
        return Refusal(f"The webhook in {URL_VARIABLE} could not be reached ({kind}).")
    return None


def shortened(text: str, most: int) -> str:
    """Cut a text so that it has at most this many characters as it is sent."""
    sizes = accumulate(len(_escaped(letter)) + (letter == "@") for letter in text)
    fitting = sum(1 for _ in takewhile(lambda size: size <= most, sizes))
    return text if fitting == len(text) else f"{text[: fitting - 1]}…"


def _retry_after(header: str) -> timedelta:
    """Parse a Retry-After header, which gives seconds or a date."""
    wait = timedelta()
    with suppress(ValueError, TypeError):
        wait = parsedate_to_datetime(header) - datetime.now(UTC)
    with suppress(ValueError, OverflowError):
        wait = timedelta(seconds=min(float(header), _LONGEST_WAIT.total_seconds()))
    return min(wait, _LONGEST_WAIT)


class _NoRedirects(HTTPRedirectHandler):
    """Refuses redirects: urllib would follow with a GET, hiding that nothing was posted."""

    def redirect_request(self, *arguments: object, **keys: object) -> None:
        return None


def _escaped(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # Other services that take Slack's format notify everybody for a bare @channel.
    return _MENTION.sub("@\N{ZERO WIDTH SPACE}", text)
