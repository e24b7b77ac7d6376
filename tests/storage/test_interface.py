"""The public names, listed under each class that users hold, whichever class supplies them.

`python tests/storage/test_interface.py` rewrites the list. It may gain lines, and a signature may
gain optional arguments at its end. A default may change only to correct wrong results.
"""

import inspect
from annotationlib import Format
from pathlib import Path

import countmodels as cm
import countmodels.formula.api as cmf

STORAGE_DIRECTORY = Path(__file__).parent
SNAPSHOT_PATH = STORAGE_DIRECTORY / "public_interface.txt"
MODULES = {"cm": cm, "cmf": cmf, "cm.copula": cm.copula, "cm.datasets": cm.datasets}
CLASSES = {name: getattr(cm, name) for name in cm.__all__ if inspect.isclass(getattr(cm, name))}
MODELS = {getattr(cmf, name).__self__ for name in cmf.__all__}
# Attributes set by statsmodels' constructor are excluded from the snapshot.
STATSMODELS_ATTRIBUTES = {"df_model", "df_resid", "k_extra", "nparams", "use_t"}
UNDOCUMENTED_ATTRIBUTES = {"data", "k_constant", "scale"}


def format_signature(function):
    signature = inspect.signature(function, annotation_format=Format.STRING)
    parameters = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def collect_instance_attributes():
    """Return the instance attribute names of each class."""
    saved = [cm.load(path, trusted=True) for path in STORAGE_DIRECTORY.glob("format*/*.zip")]
    instances = saved + [instance.model for instance in saved if hasattr(instance, "model")]
    return {type(instance): set(vars(instance)) - STATSMODELS_ATTRIBUTES for instance in instances}


def iter_member_lines(owner, names):
    for base in owner.__mro__:
        if base.__module__.startswith("countmodels"):
            names = names | set(vars(base)) | set(inspect.get_annotations(base))
    for name in sorted(
        name for name in names - UNDOCUMENTED_ATTRIBUTES if not name.startswith("_")
    ):
        member = getattr(owner, name, None)
        yield f".{name}{format_signature(member) if callable(member) else ''}"
    for name, other in sorted(CLASSES.items()):
        if other is not owner and issubclass(owner, other):
            yield f" is a cm.{name}"


def iter_public_interface():
    instance_attributes = collect_instance_attributes()
    for prefix, module in MODULES.items():
        for name in sorted(module.__all__):
            value = getattr(module, name)
            label = f"{prefix}.{name}"
            called_by_users = inspect.isroutine(value) or value in MODELS
            yield label + (format_signature(value) if called_by_users else "")
            if inspect.isclass(value):
                yield from (
                    label + line
                    for line in iter_member_lines(value, instance_attributes.get(value, set()))
                )


def test_public_interface_matches_snapshot():
    assert list(iter_public_interface()) == SNAPSHOT_PATH.read_text().splitlines()


if __name__ == "__main__":
    SNAPSHOT_PATH.write_text("\n".join(iter_public_interface()) + "\n")
