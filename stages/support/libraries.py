"""What LLVM does with the code that numba writes for a function, which numba calls a *library*.

By default, each function is optimised three times, and a helper again in each caller. Most of that serves to remove
reference counting, which kernels do not have. Here a kernel is optimised once, together with all its helpers.

These classes replace private methods of numba's. If a release renames one, compiling only takes longer.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary


class KernelLibrary(JITCodeLibrary):
    """The compiled code of a function that Python calls."""

    def add_ir_module(self, module: Any) -> None:
        """Add a module, but keep LLVM from optimising numba's wrapper.

        The wrapper only unpacks Python's arguments, and is often longer than the kernel.
        """
        for function in module.functions:
            if module.name == "wrapper" and not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Leave the functions as they are, until all are in one module."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class HelperLibrary(KernelLibrary):
    """The code of a function that is only ever inlined into kernels, and so needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        """Nothing is optimised here, as each kernel does that for its own copy."""

    def _finalize_specific(self) -> None:
        # Callers get a copy of the module as it is now. What stays is left out by LLVM's code generator.
        self._finalized = True
        self._get_module_for_linking()
        for function in self.get_defined_functions():
            function.linkage = "available_externally"
        super()._finalize_specific()
