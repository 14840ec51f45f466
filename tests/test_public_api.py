"""Pins the public signatures. Run this module to write the list again after an addition."""

import inspect

import typer

import torchclust as tc
from tests.helpers import ROOT
from torchclust.cli.commands import app

PINNED = ROOT / "tests/data/public_api.txt"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def members(kind):
    for parent in kind.__mro__:
        if parent.__module__.startswith("torchclust"):
            for name, value in vars(parent).items():
                # Torch copies its own step() onto an optimizer's class when the first instance is made.
                if inspect.isfunction(value) and value.__module__.startswith("torch."):
                    continue
                if inspect.isfunction(value) and (name in ("__init__", "__call__") or name[0] != "_"):
                    yield name + signature(getattr(kind, name))
                elif isinstance(value, (property, classmethod)) and name[0] != "_":
                    yield name + (signature(getattr(kind, name)) if isinstance(value, classmethod) else "")


def public_api():
    lines = {f"torchclust.{name}" for name in tc.__all__}
    for package in (
        tc.datasets,
        tc.estimators,
        tc.inference,
        tc.io,
        tc.models,
        tc.penalties,
        tc.plot,
        tc.report,
        tc.testing,
    ):
        for name in package.__all__:
            value, prefix = getattr(package, name), f"{package.__name__}.{name}"
            lines |= (
                {prefix, *(f"{prefix}.{each}" for each in members(value))}
                if inspect.isclass(value)
                else {prefix + signature(value)}
            )
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"torchclust {name} {each.opts[0]} = {each.default}" for each in command.params}
    return sorted(lines)


def test_the_public_api_is_as_pinned():
    assert public_api() == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
