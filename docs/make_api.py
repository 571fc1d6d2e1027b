"""Print the API reference from the docstrings. ``make api`` writes it to docs/api.md."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import jaxcov
from jaxcov import plot, simulate, sklearn
from jaxcov._blocks.partition import Partition
from jaxcov._estimate.estimate import Blocks

INTRODUCTION = """\
# API reference

Generated from the docstrings by `make api`. The examples assume that `jax`, `jax.numpy as jnp`,
`numpy as np`, `jaxcov` and `jaxcov.simulate` are imported, and that `X` has 200 rows of 100
autoregressive columns.
"""


def markdown(docstring: str) -> str:
    """Turn the sections of a Google-style docstring into lists and code blocks."""

    def section(match: re.Match[str]) -> str:
        title, body = match[1], textwrap.dedent(match[2]).rstrip()
        if title == "Examples":
            return f"```pycon\n{body}\n```\n"
        items = re.sub(r"(?m)^(\S[^:]*):", r"- `\1`:", body).replace("\n    ", "\n  ")
        return f"{title}:\n\n{items}\n"

    text = re.sub(
        r"(?m)^Returns:\n((?:    .*\n)+)",
        lambda m: "Returns: " + textwrap.dedent(m[1]),
        docstring + "\n",
    )
    text = re.sub(
        r"(?m)^(Args|Options|Attributes|Raises|Examples):\n((?:    .*\n)+)", section, text
    )
    return re.sub(r"(?<!`)``(?!`)", "`", text).replace("::\n", ":\n")


def signature(f: Callable[..., Any]) -> str:
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(f).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(bare))


def entry(name: str, thing: Any) -> Iterator[str]:
    constructed = inspect.isfunction(thing) or hasattr(thing, "get_params")
    yield f"### `{name}`\n"
    if constructed:
        call = textwrap.fill(name + signature(thing), 96, subsequent_indent="    ")
        yield f"```text\n{call}\n```\n"
    yield markdown(inspect.getdoc(thing))
    own = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("jaxcov")]
    members = {k: v for base in own for k, v in vars(base).items() if k[0] != "_"}
    rows = [
        f"| `{key}{signature(member) if callable(member) else ''}` "
        f"| {' '.join(markdown(inspect.getdoc(member)).split())} |"
        for key, member in members.items()
        if (inspect.isfunction(member) and member.__name__ == key) or isinstance(member, property)
    ]
    if rows:
        yield "\n".join(["| member | meaning |", "|---|---|", *rows, ""])


def reference() -> Iterator[str]:
    yield INTRODUCTION
    for module in (jaxcov, simulate, sklearn, plot):
        yield f"## `{module.__name__}`\n"
        things = {name: getattr(module, name) for name in module.__all__}
        for name, thing in sorted(things.items(), key=lambda item: inspect.isclass(item[1])):
            if not inspect.ismodule(thing):
                yield from entry(name, thing)
    yield "## Returned types\n"
    for thing in (Partition, Blocks):
        yield from entry(thing.__name__, thing)


if __name__ == "__main__":
    print(*reference(), sep="\n", end="")
