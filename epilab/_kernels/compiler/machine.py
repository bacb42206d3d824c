"""LLVM's text to machine code, and machine code into this process, through llvmlite."""

import ctypes
import os
import sys
from functools import cache
from typing import Any

from epilab._kernels.compiler.library import FROM_C
from epilab.errors import EpilabError, shown

# Left alone, LLVM uses only half the width of AVX-512 on many processors.
_ATTRIBUTES = 'attributes #0 = { nounwind "prefer-vector-width"="512" }'
# The levels of x86-64, each with the features that mark it.
_LEVELS = {
    "x86-64": "+sse2",
    "x86-64-v2": "+sse4.2 +popcnt",
    "x86-64-v3": "+avx2 +bmi2 +fma +movbe",
    "x86-64-v4": "+avx512bw +avx512dq +avx512vl",
}


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def processor() -> tuple[str, str, str]:
    """What code is made for: the system, the processor's name and its features.

    EPILAB_CPU names an instruction set, such as x86-64-v3, so that machines can share a cache.
    """
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    if not (name := os.environ.get("EPILAB_CPU")):
        return llvm.get_process_triple(), llvm.get_host_cpu_name(), features
    usable = [
        level for level, needs in _LEVELS.items() if {*needs.split()} <= {*features.split(",")}
    ]
    if name not in usable:
        raise EpilabError(
            f"EPILAB_CPU is {shown(name)}, which is not an instruction set of this processor. "
            f"Unset that environment variable{''.join(f', or set it to {x}' for x in usable[-1:])}."
        )
    return llvm.get_process_triple(), name, ""


def _target() -> Any:
    triple, name, features = processor()
    relocation = "static" if triple.startswith("x86") else "default"
    target = _llvm().Target.from_triple(triple)
    return target.create_target_machine(name, features, reloc=relocation, jit=True)


def object_code(text: str) -> bytes:
    """The optimised machine code of a module."""
    llvm, target = _llvm(), _target()
    header = f'target triple = "{target.triple}"\ntarget datalayout = "{target.target_data}"'
    with llvm.parse_assembly(f"{header}\n{text}\n{_ATTRIBUTES}", llvm.create_context()) as module:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        options.loop_unrolling = options.slp_vectorization = False
        passes = llvm.create_pass_builder(target, options)
        passes.getModulePassManager().run(module, passes)
        return target.emit_object(module)


@cache
def _engine() -> Any:
    """It owns all loaded code, for the life of the process."""
    llvm, library = _llvm(), ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in (*FROM_C, "malloc", "free"):
        llvm.add_symbol(f"epilab.{name}", ctypes.cast(library[name], ctypes.c_void_p).value)
    return llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _target())


def load(code: bytes, symbols: list[str]) -> list[int]:
    """Link `code` into this process, and return the addresses of its `symbols`."""
    engine = _engine()
    engine.add_object_file(_llvm().ObjectFileRef.from_data(code))
    engine.finalize_object()
    return [engine.get_function_address(symbol) for symbol in symbols]
