"""Numba's pipelines for kernels and their routines, without the work that they do not need.

Numba optimises each function together with all that it calls, and makes machine code of it. So a
function five calls deep is optimised and assembled five times, and only the last copy is used.
"""

from __future__ import annotations

from typing import Any

from numba.core import codegen, compiler, compiler_machinery, ir, targetconfig, typed_passes, types

# Expressions that at most borrow an array that is there already.
_BORROWING = frozenset(
    ("getattr", "getitem", "static_getitem", "cast", "build_tuple", "exhaust_iter", "null",
     "getiter", "iternext", "pair_first")
)  # fmt: skip
_GROWING = (types.List, types.ListType, types.Set, types.DictType)


class _NoEngine:
    """A code generator for which there is no machine code to give an environment."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Only code that handles Python objects reads one."""


class _Fragment(codegen.JITCodeLibrary):
    """LLVM code that waits to be optimised and assembled as part of a kernel."""

    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def _optimize_final_module(self) -> None:
        """The kernel does this."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


def _only_borrows(state: Any) -> bool:
    """Whether the function neither makes an array, nor gets one from a call, nor returns one."""
    models = state.targetctx.data_model_manager

    def is_counted(kind: Any) -> bool:
        return any(models[part].has_nrt_meminfo() for part in models[kind].traverse_types())

    def holds_array(variable: Any) -> bool:
        return isinstance(variable, ir.Var) and is_counted(state.typemap[variable.name])

    def may_allocate(statement: Any) -> bool:
        if isinstance(statement, (ir.SetItem, ir.StaticSetItem)):
            return holds_array(statement.value) or holds_array(statement.index)
        if isinstance(statement, ir.Assign) and isinstance(value := statement.value, ir.Expr):
            is_fancy = value.op == "getitem" and holds_array(value.index)
            return is_fancy or (value.op not in _BORROWING and holds_array(statement.target))
        return False

    return not (
        is_counted(state.return_type)
        or any(isinstance(kind, _GROWING) for kind in state.typemap.values())
        or any(may_allocate(each) for block in state.func_ir.blocks.values() for each in block.body)
    )


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _Lighten(compiler_machinery.AnalysisPass):
    _name = "qiskit_epoc_lighten"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.library = _Fragment(state.targetctx.codegen(), state.func_id.func_qualname)
        # Counting references to a tuple of arrays is most of the code, and is atomic at run time.
        if _only_borrows(state):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


class RoutineCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Lighten, typed_passes.AnnotateTypes)
        passes.finalize()
        return [passes]


class KernelCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        # Numba compiles np.zeros, max and the like again for each caller with other flags. These
        # two concern only the wrapper, which reads them from the state and not from this copy.
        if (inherited := targetconfig.ConfigStack.top_or_none()) is not None:
            inherited.discard("release_gil")
            inherited.no_cpython_wrapper = True
        return super().define_pipelines()
