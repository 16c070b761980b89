"""Turning the text of a file of links or corrections into values, in time that is linear in its length."""

import itertools
import json
import re
from collections import Counter
from typing import Any
from xml.etree import ElementTree

import chompjs

from sccm.base.errors import InputError, TooLargeError
from sccm.sfm.reading.tour_formats import READ

MAX_VALUES = 600_000
MOST_TRIES = 3  # of the places where a script names its scenes
_SCENES = re.compile(r"""([sS]cenes|[nN]odes)["']?\s*+[:=(]\s*+(?=[{\[])""")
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


def _without(text: str, start: str, end: str) -> str:
    first, *rest = text.split(start)
    return first + "".join(part.partition(end)[2] for part in rest)


def _krpano(text: str) -> ElementTree.Element:
    """krpano lets comments hold dashes and addresses ampersands. What precedes its root could define entities."""
    body = _without(_without(text, "<![CDATA[", "]]>"), "<!--", "-->")
    try:
        return ElementTree.fromstring(
            re.sub(r"&(?!(?:amp|lt|gt|quot|apos|#\w{1,8});)", "&amp;", body[body.find("<krpano") :])
        )
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"it is not well-formed XML ({str(error).partition(':')[0]}). Mend it.") from None


def parse_script(text: str) -> Any:
    """JSON, which may have JavaScript's comments, quotes and commas; the scenes in a script or a page; or krpano's XML.

    Nothing is run.
    """
    _check_size(text)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        fault = str(error)
    if text.lstrip().startswith("<") and "</krpano>" in text[-1000:]:
        return _krpano(text)
    # The parser ignores whatever follows a value. In a list, that shows as a fault or as one item too many.
    whole = _literal(f"[{_ASSIGNMENT.sub('', text, 1).rstrip().removesuffix(';')}\n,null]")
    if whole and whole[1:] == [None] and isinstance(whole[0], dict | list):
        return whole[0]
    for start in itertools.islice(_SCENES.finditer(text), MOST_TRIES):
        if scenes := _literal(text[start.end() :]):
            return {start[1].lower(): scenes}
    raise InputError(f"it is not JSON ({fault}), nor {READ}. Mend it, or save its data alone as JSON.")
