"""Options under headings in `--help`, handed to a command as one settings object."""

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Option(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, *args: Any, heading: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.heading = heading


class Command(click.Command):
    """A command whose `--help` lists its own options first, then each heading's."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(row)
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=26)


def under(heading: str) -> Callable[..., Decorator]:
    """`click.option` for options under the heading."""
    return functools.partial(click.option, cls=Option, heading=heading)


def bundle(name: str, settings: type[Any], *options: Decorator) -> Decorator:
    """Add the options to a command, which gets them as one `settings` dataclass called `name`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def bundled(**given: Any) -> Any:
            chosen = {f.name: given.pop(f.name) for f in fields(settings) if f.name in given}
            return command(**given, **{name: settings(**chosen)})

        decorated: Callable[..., Any] = bundled
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate
