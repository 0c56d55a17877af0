"""How Numba links compiled functions, so that a kernel is the same code in every process.

Numba copies a function into each of its callers and optimises it there again, which can reorder
its sums. All the copies keep one name, and a process runs whichever it meets first: the original
if it compiled the kernel itself, and some copy if it loaded the kernel from the cache. The last
digits would then depend on the process. So each kernel gets private copies of what it calls.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.compiler import Compiler


class KernelCompiler(Compiler):
    """Compiles a function that runs its own copies of all that it calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        # If Numba's private parts have moved, it links in its usual way.
        with suppress(AttributeError, TypeError):
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            library.enable_object_caching()
            optimize = library._optimize_final_module

            def optimize_and_seal() -> None:
                optimize()
                with suppress(AttributeError):
                    _make_copies_private(library._final_module)

            library._optimize_final_module = optimize_and_seal
            self.state.library = library
        return super().compile_extra(function)


def _make_copies_private(module: Any) -> None:
    """Hide the copies of Python functions. Numba's runtime keeps its names, and rounds nothing."""
    for function in module.functions:
        if function.name.startswith("_ZN") and function.linkage.name == "linkonce_odr":
            function.linkage = "internal"
