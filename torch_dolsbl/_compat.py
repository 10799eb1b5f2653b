"""The names under which earlier releases pickled their classes, and which their manuals imported.

Each old module is made when it is first imported, from the lines that are listed for it here.
"""

import sys
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

_MOVED = {
    "_backends.native.__main__": {"main": "_native.__main__"},
    "_backends.products": {"Operator": "_posterior.products"},
    "_engine.kronecker": {"Kronecker": "_engine.inputs.kronecker"},
    "_math.differences": {"Differences": "_dolsbl.differences", "Edges": "_dolsbl.differences"},
    "_math.posterior": {"Prior": "_posterior.gaussian"},
    "_network.context": {"ContextPrior": "_unrolled.context"},
    "_network.prior": {"LearnedPrior": "_unrolled.prior"},
    "_network.unrolled": {"UnrolledDoLSBL": "_unrolled.network"},
    "_solvers.bayes": {"BayesDoLSBL": "_bayes.solver", "Explanation": "_bayes.explanation"},
    "_solvers.fixed": {"DoLSBL": "_dolsbl.solver"},
    "_solvers.paper": {"Algorithm1": "_dolsbl.paper"},
    "_solvers.prior": {"LearnedPrior": "_unrolled.prior"},
    "_solvers.result": {"ConvergenceWarning": "_engine.result", "Result": "_engine.result"},
    "_solvers.unrolled": {"UnrolledDoLSBL": "_unrolled.network"},
    "doa._locate": {"Spectrum": "doa._spectrum", "Timeline": "doa._spectrum"},
    "doa._sources": {"Source": "doa._spectrum"},
}
"""For each old module, the module that now holds each of its names."""

_PREFIX = f"{__package__}."


class _OldModules:
    """An importer. It comes last in ``sys.meta_path``, so it never hides a file."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        is_package = any(known.startswith(f"{old}.") for known in _MOVED)
        if old == name or not (is_package or old in _MOVED):
            return None
        return ModuleSpec(name, self, origin=__file__, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def get_code(self, name: str) -> CodeType:
        homes = _MOVED.get(name.removeprefix(_PREFIX), {})
        lines = [f"from {_PREFIX}{home} import {each}" for each, home in homes.items()]
        if name.endswith(".__main__"):
            lines.append("if __name__ == '__main__': main()")
        return compile("\n".join(lines), __file__, "exec")

    def exec_module(self, module: ModuleType) -> None:
        exec(self.get_code(module.__name__), vars(module))


def serve_old_modules() -> None:
    sys.meta_path.append(_OldModules())


def allow_old_names() -> None:
    """Let ``torch.load(weights_only=True)``, which knows a class by its module, take old files.

    It covers the classes that are loaded by now.
    """
    from torch.serialization import add_safe_globals

    for old, homes in _MOVED.items():
        for name, home in homes.items():
            found = getattr(sys.modules.get(_PREFIX + home), name, None)
            if isinstance(found, type):
                add_safe_globals([(found, f"{_PREFIX}{old}.{name}")])
                if name == "Timeline":  # part of a Spectrum, but private, so no user can allow it
                    add_safe_globals([found])
