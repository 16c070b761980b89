"""Turning the text of a file of links or corrections into values, in time that is linear in its length."""

import itertools
import json
import re
from collections import Counter
from typing import Any

import chompjs

from sccm.base.errors import InputError, TooLargeError

MAX_VALUES = 600_000
MOST_TRIES = 3  # of the places where a script names its scenes
_SCENES = re.compile(r"""scenes["']?\s*+[:=]\s*+(?=[{\[])""")
_ASSIGNMENT = re.compile(r"^[ \t]*+(?:var|let|const) [\w$ ]{1,99}=", re.MULTILINE)


def _check_size(text: str) -> None:
    if sum(map(text.count, ",[{<>")) > MAX_VALUES:
        raise TooLargeError(f"it holds over {MAX_VALUES:,} values. Leave out what is not needed.")


def _without_repeats(items: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(items)) < len(items):
        ((key, _),) = Counter(key for key, _ in items).most_common(1)
        raise ValueError(f"{key[:50]!r} is given twice")
    return found


def parse_json(content: bytes) -> Any:
    """Strictly: one value in UTF-8, with nothing after it and no key twice."""
    try:
        _check_size(text := content.decode("utf-8-sig"))
        return json.loads(text, object_pairs_hook=_without_repeats)
    except TooLargeError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not JSON in UTF-8 ({error}). Mend it, and send it again.") from None


def _literal(text: str) -> Any:
    """The object or array with which the text starts, or None. What is not data, such as a callback, becomes a string."""
    # chompjs takes < and > for brackets, which in a callback they are not. In a string, the escapes mean the same.
    escaped = text.replace("<", r"\u003c").replace(">", r"\u003e")
    try:
        return chompjs.parse_js_object(escaped, loader=json.JSONDecoder(strict=False).decode)
    except (ValueError, RecursionError):
        return None


def parse_script(text: str) -> Any:
    """JSON, which may have JavaScript's comments, quotes and commas; or the scenes in a script or a page. Nothing is run."""
    _check_size(text)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        fault = str(error)
    # The parser ignores whatever follows a value. In a list, that shows as a fault or as one item too many.
    whole = _literal(f"[{_ASSIGNMENT.sub('', text, 1).rstrip().removesuffix(';')}\n,null]")
    if whole and whole[1:] == [None] and isinstance(whole[0], dict | list):
        return whole[0]
    for start in itertools.islice(_SCENES.finditer(text), MOST_TRIES):
        if scenes := _literal(text[start.end() :]):
            return {"scenes": scenes}
    raise InputError(
        f"it is not JSON ({fault}), nor a script with the scenes of a Pannellum or Marzipano tour. "
        "Mend it, or save its data alone as JSON."
    )
