"""The pages that MkDocs makes from elsewhere: the README, the changelog and the reference."""

import inspect
import logging
from pathlib import Path

import typer
from mkdocs.structure.files import File

import barm
from barm._cli.main import app

ROOT = Path(__file__).parent.parent
log = logging.getLogger("mkdocs.hooks.pages")


def public_names():
    for module in (barm, barm.operators, barm.problems, barm.metrics):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def undocumented(name, value):
    """The name itself, and those of a class's methods and properties, that have no docstring."""
    if not value.__doc__ or value.__doc__.startswith(f"{value.__name__}("):  # A dataclass's own.
        yield name
    bases = value.__mro__ if inspect.isclass(value) else ()
    ours = {key for base in bases if base.__module__.startswith("barm") for key in vars(base)}
    for key in sorted(key for key in ours if not key.startswith(("_", "set_"))):
        member = inspect.getattr_static(value, key)
        described = inspect.isroutine(member) or isinstance(member, property)
        if described and name != OPAQUE and not inspect.getdoc(getattr(value, key)):
            yield f"{name}.{key}"


# Its other methods are the solvers' business.
OPAQUE = "barm.operators.Operator"


def python_page():
    parts = ["# Python"]
    for name, value in public_names():
        for missing in undocumented(name, value):
            log.warning("%s is public, but has no docstring.", missing)
        members = "\n    options:\n      members: [adjoint]" * (name == OPAQUE)
        parts.append(f"::: {name}{members}")
    return "\n\n".join(parts)


def command_sections(command, context):
    if not command.help:
        log.warning("%s has no help.", context.command_path)
    rows = [record for each in command.params if (record := each.get_help_record(context))]
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    yield f"## {context.command_path}\n\n```text\n{usage}\n```\n\n{command.help}"
    for name, text in rows:
        if not text or text.startswith("["):
            log.warning("%s %s has no help.", context.command_path, name)
    lines = (
        f"| `{name}` | {text.replace('<', '&lt;').replace('|', '&#124;')} |" for name, text in rows
    )
    yield "\n".join(["| Option | Meaning |", "|---|---|", *lines]) if rows else ""
    for name, part in getattr(command, "commands", {}).items():
        yield from command_sections(part, type(context)(part, context, name))


def on_files(files, config):
    command = typer.main.get_command(app)
    sections = command_sections(command, command.context_class(command, info_name="barm"))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {
        "index.md": readme.replace("](docs/", "](").replace("](CHANGELOG", "](changelog"),
        "changelog.md": (ROOT / "CHANGELOG.md")
        .read_text(encoding="utf-8")
        .replace("](docs/", "]("),
        "python.md": python_page(),
        "commands.md": "\n\n".join(["# Commands", *sections]),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files
