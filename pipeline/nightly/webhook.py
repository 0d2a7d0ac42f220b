"""Post a message to a Slack-compatible webhook. Its URL is a secret, so no error quotes it."""

import json
import os
import re
from http.client import HTTPException
from urllib.error import HTTPError, URLError
from urllib.request import HTTPRedirectHandler, Request, build_opener

URL_VARIABLE = "AUCTION_REPLAY_WEBHOOK_URL"
TIMEOUT_SECONDS = 4
_MENTION = re.compile(r"@(?=(?:channel|here|everyone|all)\b)", re.IGNORECASE)


def webhook_url() -> str | None:
    return os.environ.get(URL_VARIABLE, "").strip() or None


def post(url: str, text: str) -> str | None:
    """Return why the message was not accepted, or None if it was."""
    if not url.lower().startswith(("http://", "https://")):
        return f"{URL_VARIABLE} must start with https:// or http://."
    body = json.dumps({"text": _escaped(text), "mrkdwn": False, "unfurl_links": False}).encode()
    headers = {"Content-Type": "application/json", "User-Agent": "auction-replay"}
    try:
        build_opener(_NoRedirects).open(
            Request(url, body, headers), timeout=TIMEOUT_SECONDS
        ).close()
    except HTTPError as error:
        error.close()
        return f"The webhook answered with status {error.code}."
    except (OSError, HTTPException, ValueError) as error:
        cause = error.reason if isinstance(error, URLError) else error
        if isinstance(cause, TimeoutError):
            return f"The webhook did not answer in {TIMEOUT_SECONDS} seconds."
        return f"The webhook in {URL_VARIABLE} could not be reached ({type(cause).__name__})."
    return None


class _NoRedirects(HTTPRedirectHandler):
    """urllib follows a redirect with a GET, whose success would hide that nothing was posted."""

    def redirect_request(self, *arguments: object, **keys: object) -> None:
        return None


def _escaped(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # Other services that take Slack's format notify everybody for a bare @channel.
    return _MENTION.sub("@\N{ZERO WIDTH SPACE}", text)
