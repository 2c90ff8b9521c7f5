"""Tables for the terminal."""

from collections.abc import Sequence


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for name, *figures in (header, *rows):
        print(name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), sep="   ")
