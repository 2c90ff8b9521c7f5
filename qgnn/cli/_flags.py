"""Show the options that a message names as the flags of a command."""

import shlex
from collections.abc import Mapping

from qgnn._support.messages import Alternatives, Option, Part, parts_of


def with_flags(message: object, flags: Mapping[str, str]) -> str:
    """Return a message or an error as text. ``flags`` maps the names of options to flags."""
    return "".join(_shown(part, flags) for part in parts_of(message))


def _shown(part: Part, flags: Mapping[str, str]) -> str:
    if isinstance(part, Option):
        return _as_flag(part, flags) or str(part)
    if isinstance(part, Alternatives):
        for words in part.in_commands:
            if all(_as_flag(each, flags) for each in words.parts if isinstance(each, Option)):
                return with_flags(words, flags)
        return with_flags(part.in_python, flags)
    return part


def _as_flag(option: Option, flags: Mapping[str, str]) -> str | None:
    """Return the flag and its value as they are typed, or None if no flag can say this."""
    flag, value = flags.get(option.name), option.value
    if flag is None or option.spelling is None:
        return flag
    if isinstance(value, str):
        return f"{flag} {shlex.quote(value)}"
    if value is not None and not isinstance(value, bool):
        return f"{flag} {option.spelling}"
    is_config_key = "." in flag
    if is_config_key:
        return f"{flag} {'null' if value is None else str(value).lower()}"
    if value is False:
        return flags.get(f"no_{option.name}")
    return flag if value else None
