"""The public names and signatures. The fixture is only ever added to: run this file to do so."""

import inspect
from pathlib import Path

import pytest

import flowlayers
import flowlayers.metrics
import flowlayers.plots
import flowlayers.sklearn

PINNED = Path(__file__).parents[1] / "fixtures" / "public_api.txt"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_api():
    """Each name's line, followed by those of its members."""
    for module in (flowlayers, flowlayers.metrics, flowlayers.plots, flowlayers.sklearn):
        for name in module.__all__:
            item = getattr(module, name)
            block = [f"{module.__name__}.{name}{signature(item)}"]
            for key, member in inspect.getmembers(item) if inspect.isclass(item) else []:
                code = member.fget if isinstance(member, property) else member
                ours = inspect.isfunction(code) and code.__module__.startswith("flowlayers")
                if ours and not key.startswith("_"):
                    block.append(f"    .{key}{'' if code is not member else signature(member)}")
            yield block


def entries(lines):
    """(full name, parameters) of each line."""
    for line in lines:
        name, bracket, parameters = line.strip().partition("(")
        if not name.startswith("."):
            owner = name
        yield (name if name == owner else owner + name), bracket + parameters


def still_serves(old, new):
    """Whether every call that suits the parameters `old` means the same under `new`."""
    if not (old and new):
        return old == new
    old, new = (
        list(inspect.signature(eval(f"lambda {text[1:-1]}: 0")).parameters.values())
        for text in (old, new)
    )
    places = [p for p in old if p.kind == p.POSITIONAL_OR_KEYWORD]
    added = [p for p in new if p not in old]
    optional = all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added)
    return new[: len(places)] == places and all(p in new for p in old) and optional


@pytest.mark.parametrize(
    ("new", "serves"),
    [
        ("(a, b=1, d=3, *, c=2, e=4)", True),
        ("(a, d=3, b=1, *, c=2)", False),
        ("(a, b=2, *, c=2)", False),
        ("(a, b=1)", False),
        ("(a, b=1, *, c=2, e)", False),
    ],
)
def test_the_check_tells_an_addition_from_a_break(new, serves):
    assert still_serves("(a, b=1, *, c=2)", new) == serves


def test_every_signature_ever_pinned_still_serves():
    now = dict(entries(line for block in public_api() for line in block))
    pinned = entries(PINNED.read_text().splitlines())
    assert [name for name, old in pinned if not still_serves(old, now[name])] == []


def unpinned():
    pinned = set(entries(PINNED.read_text().splitlines()))
    for block in public_api():
        new = [
            line for line, entry in zip(block, entries(block), strict=True) if entry not in pinned
        ]
        if new:
            yield from dict.fromkeys([block[0], *new])


def test_every_public_name_is_pinned():
    assert list(unpinned()) == []


if __name__ == "__main__":
    PINNED.write_text(PINNED.read_text() + "".join(f"{line}\n" for line in unpinned()))
