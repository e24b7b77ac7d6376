"""Keep the module names in released pickles importable after their classes have moved."""

import sys
from importlib import import_module
from types import ModuleType

# Each name is part of the pickle format. A parent package that no longer exists has an entry too.
_CURRENT_NAMES = {
    "_errors": "_utils._exceptions",
    "_report": "_utils._report",
    "effects._margins": "effects._marginal_effects",
    "forecast._continuous": "models.copula_charn._forecast",
    "forecast._joint": "models.inar._joint_forecast",
    "results": "core",
    "results._ingarch": "models.ingarch._results",
    "results._penalty_path": "models.multivariate_ingarch._penalty_path",
}


class _MovedModule(ModuleType):
    """Imports the current module when a pickle first asks for one of its classes."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        current_name = _CURRENT_NAMES[self.__name__.removeprefix("countmodels.")]
        return getattr(import_module(f"countmodels.{current_name}"), name)


def register_moved_modules() -> None:
    for name in _CURRENT_NAMES:
        module = sys.modules[f"countmodels.{name}"] = _MovedModule(f"countmodels.{name}")
        module.__path__ = []
