"""Small Open-PSA models, as text."""

from io import StringIO

from jaxrel import io

EVENTS = "".join(
    f'<define-basic-event name="{name}"><float value="{value}"/></define-basic-event>\n'
    for name, value in (("a", 0.1), ("b", 0.2), ("é", 0.3))
)
A, B, C = (f'<basic-event name="{name}"/>' for name in "abé")
TIME = "<system-mission-time/>"


def xml(tag, /, *parts, **attributes):
    """A part that is a number becomes a <float>."""
    inner = "".join(x if isinstance(x, str) else f'<float value="{x!r}"/>' for x in parts)
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items() if value is not None)
    return f"<{tag}{listed}>{inner}</{tag}>"


def gate(name, formula, **attributes):
    return xml("define-gate", formula, name=name, **attributes) + "\n"


def event(name, *expression, **attributes):
    return xml("define-basic-event", *expression, name=name, **attributes)


def ref(name):
    return xml("event", name=name)


def parameter(name, expression, unit=None):
    return xml("define-parameter", expression, name=name, unit=unit)


def use(name, unit=None):
    return xml("parameter", name=name, unit=unit)


def group(members, kind, total, factors, name="g"):
    members = xml("members", *(xml("basic-event", name=x) for x in members))
    factors = xml("factors", *(xml("factor", x, level=level) for level, x in factors.items()))
    parts = members, xml("distribution", total), factors
    return xml("define-CCF-group", *parts, name=name, model=kind)


def model(formula, more=""):
    tree = f'<define-fault-tree name="t">\n{gate("top", formula)}{more}</define-fault-tree>'
    return f"<opsa-mef>\n{tree}\n<model-data>{EVENTS}</model-data></opsa-mef>"


def with_event(expression, more=""):
    return model(ref("x"), event("x", expression) + more)


def read(text, **options):
    return io.read_open_psa(StringIO(text), **options)


def read_model(text, **options):
    return io.read_open_psa_model(StringIO(text), **options)


def answer(text, **options):
    tree, q = read(text, **options)
    return float(tree.unreliability(q))


def value(expression, more="", **options):
    return read(with_event(expression, more), **options)[1]["x"]
