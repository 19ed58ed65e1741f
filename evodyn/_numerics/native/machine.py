"""Compiling the assembly of a program, and loading it into this process."""

import ctypes
import platform
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr
from llvmlite import binding as llvm

from evodyn._numerics.fingerprint import equations
from evodyn._numerics.native.assembly import Buffer, Unsupported, contents
from evodyn._numerics.native.translation import Translation, operations

# Without a loop, and with one. Beyond these, XLA compiles sooner than code that is written out.
MAX_OPERATIONS = 4_000, 12_000
DOUBLE = np.dtype(float)
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
# As in XLA, numbers below 2e-308 count as zero. On x86 they would be slow.
_FLUSH = """
    %mode = alloca i32
    call void @llvm.x86.sse.stmxcsr(ptr %mode)
    %usual = load i32, ptr %mode
    %flushing = or i32 %usual, 32832
    store i32 %flushing, ptr %mode
    call void @llvm.x86.sse.ldmxcsr(ptr %mode)"""
_RESTORE = "store i32 %usual, ptr %mode\ncall void @llvm.x86.sse.ldmxcsr(ptr %mode)"
_MODES = "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)"


def native(program: ClosedJaxpr, width: int, fast_exp: bool) -> Callable[[Any, Any], None]:
    """A function that fills one table from another, each of shape (blocks, numbers, width).

    The numbers are those of the program's arguments and results, which are doubles, in order.
    """
    loops = any(eqn.primitive.name == "while" for eqn in equations(program))
    if operations(program) > MAX_OPERATIONS[loops]:
        raise Unsupported("too much arithmetic")
    with np.errstate(all="ignore"):
        text = _assembly(program, Translation(width, fast_exp))
    module, machine = llvm.parse_assembly(text), _machine()
    module.triple = machine.triple
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions()))
    engine = llvm.create_mcjit_compiler(module, machine)
    for one in module.functions:  # LLVM would abort on a function that it cannot find.
        if one.is_declaration and "." not in one.name and not llvm.address_of_symbol(one.name):
            raise Unsupported(one.name)
    engine.finalize_object()
    function = _SIGNATURE(engine.get_function_address("blocks"))

    def run(table: np.ndarray, ends: np.ndarray, _owner: Any = engine) -> None:
        function(table.ctypes.data, ends.ctypes.data, len(table))

    return run


def _assembly(program: ClosedJaxpr, code: Translation) -> str:
    avals: list[list[Any]] = [program.in_avals, program.out_avals]
    taken, given = (np.cumsum([0, *(aval.size for aval in side)]).tolist() for side in avals)
    if taken[-1] > 2**14:
        raise Unsupported("too many arguments")
    table, ends = Buffer("%table", DOUBLE, 0, False, -1), Buffer("%ends", DOUBLE, 0, False, -1)
    arguments = [contents(table, one.shape, at) for one, at in zip(avals[0], taken, strict=False)]
    for result, at in zip(code.run(program, *arguments), given, strict=False):
        code.store(ends, result, at)
    x86, vector = platform.machine().lower() in ("x86_64", "amd64"), code.type(DOUBLE)
    body = "\n".join([*code.allocations, *code.levels[0][0]])
    return (
        "\n".join([*code.definitions.values(), _MODES * x86])
        + f"""
        define internal void @block(ptr noalias %table, ptr noalias %ends) noinline nounwind {{
            {body}
            ret void
        }}
        define void @blocks(ptr %tables, ptr %results, i64 %count) {{
        start:
            {_FLUSH * x86}
            br label %next
        next:
            %done = phi i64 [0, %start], [%more, %next]
            %table = getelementptr [{taken[-1]} x {vector}], ptr %tables, i64 %done
            %ends = getelementptr [{given[-1]} x {vector}], ptr %results, i64 %done
            call void @block(ptr %table, ptr %ends)
            %more = add i64 %done, 1
            %going = icmp slt i64 %more, %count
            br i1 %going, label %next, label %end
        end:
            {_RESTORE * x86}
            ret void
        }}"""
    )


def widest() -> int:
    """The number of doubles in this processor's vectors, and at least four."""
    return 8 if "+avx512f" in _host()[2].split(",") else 4


def _machine() -> Any:
    """A new one, since each engine takes over the machine that it is given."""
    target, cpu, features = _host()
    return target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)


@cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_default_triple(), llvm.get_host_cpu_name(), features
