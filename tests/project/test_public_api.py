"""The public names and signatures. Lines of the fixture may be added to, never changed."""

import inspect
from pathlib import Path

import flowlayers
import flowlayers.metrics
import flowlayers.plots
import flowlayers.sklearn

PINNED = Path(__file__).parents[1] / "fixtures" / "public_api.txt"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_api():
    for module in (flowlayers, flowlayers.metrics, flowlayers.plots, flowlayers.sklearn):
        for name in module.__all__:
            item = getattr(module, name)
            yield f"{module.__name__}.{name}{signature(item)}"
            for key, member in inspect.getmembers(item) if inspect.isclass(item) else []:
                code = member.fget if isinstance(member, property) else member
                ours = inspect.isfunction(code) and code.__module__.startswith("flowlayers")
                if ours and not key.startswith("_"):
                    yield f"    .{key}{'' if isinstance(member, property) else signature(member)}"


def test_the_public_names_and_signatures_are_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
