"""Command-line options, made from the fields of `imuq.options` and listed under headings."""

import functools
from collections.abc import Callable, Collection
from dataclasses import Field, fields, replace
from typing import Any

import click

from imuq.options import Option, OutputSettings, Settings, flag_of, kind_for

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# A path that shells complete. imuq checks it itself, to give its own messages.
FILE = click.Path(readable=False)
HIDDEN = {"section": "hidden"}  # For `settings`: accept an option, but omit it from help.


class HeadedOption(click.Option):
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


def output_option(help: str) -> Decorator:
    """A decorator that adds `-o FILE`, which the command receives as `output`."""
    return click.option("-o", "--output", metavar="FILE", type=FILE, help=help)


def settings(
    name: str,
    group: type[Settings],
    only: Collection[str] = (),
    section: str = "",
    **changes: dict[str, str],
) -> Decorator:
    """A decorator that adds an option for each field of the dataclass `group` to a command, which
    receives one instance of it as the argument `name`. `only` names a subset of the fields, and
    `section` puts them under one --help heading. `changes` overrides, by field name, an option's
    `help`, `metavar` or `section`. An option that two groups share is added once, and reaches both.
    """
    chosen = [each for each in fields(group) if not only or each.name in only]

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def with_settings(**given: Any) -> Any:
            """Call the command with one `group` instance in place of its fields' values."""
            params = click.get_current_context().params
            values = {f.name: params[f.name] for f in chosen if params[f.name] is not None}
            if group is OutputSettings:
                values.setdefault("to", kind_for(params["output"]))  # The format, from -o's suffix.
            others = {key: given[key] for key in given.keys() - {f.name for f in chosen}}
            return command(**others, **{name: group(**values)})

        added = {parameter.name for parameter in getattr(command, "__click_params__", ())}
        decorated: Callable[..., Any] = with_settings
        for each in reversed(chosen):
            if (spec := each.metadata.get("option")) and each.name not in added:
                changed = {"section": section or spec.section} | changes.get(each.name, {})
                decorated = _click_option(each, replace(spec, **changed))(decorated)
        return decorated

    return decorate


def _click_option(field: Field[Any], spec: Option) -> Decorator:
    """The click decorator for a Settings field. The default is the field's; click gets none."""
    if spec.kind is bool:
        type_keywords: dict[str, Any] = {"is_flag": True}
    else:
        kind = FILE if spec.metavar in ("FILE", "TRACK") else spec.kind
        type_keywords = {"type": click.Choice(list(spec.choices)) if spec.choices else kind}
    default = f"{field.default:g}" if isinstance(field.default, float) else field.default
    return click.option(
        flag_of(field.name),
        cls=HeadedOption,
        heading=spec.section,
        hidden=spec.section == HIDDEN["section"],
        metavar=spec.metavar,
        help=f"{spec.help} Default: {default}." if field.default else spec.help,
        **type_keywords,
    )
