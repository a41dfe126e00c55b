"""The one family of exceptions that sosctrl raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SosctrlError(Exception):
    """Base of every error that sosctrl raises on purpose."""


class InputError(SosctrlError, ValueError):
    """A problem, a file or an option was refused. The message names the cause and the fix."""


class TooLargeError(InputError):
    """The program would not fit in memory with the chosen solver, or could not be built in the time left."""


@contextmanager
def located(place: str | None) -> Iterator[None]:
    """Put a file name or a key in front of any refusal raised inside."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise type(error)(f"{place}: {error}") from None


def shorten(value: object, width: int = 80) -> str:
    """A user's text, cut to a length that a message can carry."""
    text = str(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def suggest(word: str, known: Iterable[str]) -> str:
    """The second half of a message about an unknown name."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(word[:100].casefold(), folded, n=1)
    choices = f"choose from: {shorten(', '.join(names), 400)}" if names else "none is declared"
    return f"did you mean '{folded[close[0]]}'? ({choices})" if close else choices
