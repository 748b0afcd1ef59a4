"""The library's messages, for people who write no Python."""

import re
import sys

_FOR_PYTHON = re.compile(r"\w=|compass\.\w|ignore_index")
_IN_ITS_PLACE = "Check that predictions and labels belong together, with the same label numbers and units."


def for_the_terminal(message: str) -> str:
    """
    >>> for_the_terminal("They are valid, but wide. Use layer='auto'.")
    'They are valid, but wide. Try --masks-only.'
    """
    message = message.replace("call compass.adapt on them, or ", "").replace("raise alpha", "raise --alpha")
    message = message.replace("Use layer='auto'", "Try --masks-only").replace("ignore_index marks", "is ignored")
    message = message.replace("the network's input", "the images")
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    kept = [_IN_ITS_PLACE if index and _FOR_PYTHON.search(each) else each for index, each in enumerate(sentences)]
    return " ".join(dict.fromkeys(kept))


def tell(kind: str, message: str) -> None:
    print(f"{kind}: {message}", file=sys.stderr)
