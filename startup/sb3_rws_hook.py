"""
Registers sb3-rws with RL Zoo when, and only when, ``rl_zoo3`` is imported.

The Zoo has no plug-in mechanism, so ``sb3_rws_hook.pth`` loads this at Python's start-up. It must stay tiny and
import nothing that is not loaded already. ``SB3_RWS_NO_HOOK=1`` turns it off.
"""

import os
import sys

TYPE_CHECKING = False  # importing typing would slow down every Python program
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec
    from types import ModuleType


def _register() -> None:
    try:
        from sb3_rws.zoo import register

        register()
    except Exception as error:  # whatever is wrong with us, the Zoo's own algorithms must still work
        print(f"sb3-rws is not available in RL Zoo: {type(error).__name__}: {error}", file=sys.stderr)


class ZooWatcher:
    """An import finder that finds nothing itself, and adds a last step to the import of ``rl_zoo3``."""

    def find_spec(
        self, name: str, path: "Sequence[str] | None" = None, target: "ModuleType | None" = None
    ) -> "ModuleSpec | None":
        if name != "rl_zoo3" or os.environ.get("SB3_RWS_NO_HOOK", "0") not in ("", "0"):
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, ZooWatcher) and hasattr(finder, "find_spec"))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_register(module: "ModuleType") -> None:
            execute(module)
            if module.__name__ == name:  # a loader may serve other modules too
                _register()

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


sys.meta_path.insert(0, ZooWatcher())
