"""Released names and signatures. A line of api.txt may gain optional keywords, and is never removed."""

import inspect
from pathlib import Path

import ot_jax as otx


def describe(name, function):
    parts = []
    for p in inspect.signature(function).parameters.values():
        default = "" if p.default is p.empty else "=" + "".join(repr(p.default).split())
        parts += [("*" if p.kind is p.KEYWORD_ONLY else "") + p.name + default] * (p.name != "self")
    return " ".join([name, *parts])


def public_api():
    for module in (otx, otx.nn, otx.gaussian, otx.plot):
        for name in module.__all__:
            export = getattr(module, name)
            name = name if module in (otx, otx.nn) else f"{module.__name__.split('.')[1]}.{name}"
            if inspect.isfunction(export):
                yield describe(name, export)
            elif export is otx.Status:
                yield from (f"Status.{status.name} {status.value}" for status in export)
            elif inspect.isclass(export):
                built_by_users = not issubclass(export, Exception | otx.Plan) and not name.endswith(
                    ("Solution", "Geometry")
                )
                yield describe(name, export.__init__) if built_by_users else name
                for member in sorted(
                    {*dir(export), *getattr(export, "__dataclass_fields__", ())} - set(dir(Warning))
                ):
                    if not member.startswith("_"):
                        value = inspect.getattr_static(export, member, None)
                        yield (
                            describe(f"{name}.{member}", getattr(export, member))
                            if callable(value)
                            else f"{name}.{member}"
                        )


def test_the_public_api_is_the_recorded_one():
    assert sorted(public_api()) == Path(__file__).with_name("api.txt").read_text().splitlines()
