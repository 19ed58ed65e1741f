"""Compiling the assembly of a program, and loading it into this process."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding as llvm

from evodyn._numerics.jaxprs import Graph
from evodyn._numerics.native.assembly import LINE, Buffer, Unsupported, contents
from evodyn._numerics.native.stack import require_small_stack
from evodyn._numerics.native.translation import Translation, arithmetic_in

# Without a loop, and with one. Beyond these, XLA compiles sooner than code that is written out.
MAX_OPERATIONS = 4_000, 12_000
MAX_ARGUMENTS = 2**14
DOUBLE = np.dtype(float)
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)


class _FlushMode(NamedTuple):
    """How a processor is set to take numbers below 2e-308 for zero, as it is under XLA."""

    declarations: str
    set: str
    restore: str


_X86 = _FlushMode(
    """declare void @llvm.x86.sse.stmxcsr(ptr)
    declare void @llvm.x86.sse.ldmxcsr(ptr)""",
    f"""%mode = alloca i32
    call void @llvm.x86.sse.stmxcsr(ptr %mode)
    %usual = load i32, ptr %mode
    %flushing = or i32 %usual, {1 << 15 | 1 << 6}  ; the FTZ and DAZ bits of MXCSR
    store i32 %flushing, ptr %mode
    call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
    """store i32 %usual, ptr %mode
    call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
)
_ARM = _FlushMode(
    """declare i64 @llvm.aarch64.get.fpcr()
    declare void @llvm.aarch64.set.fpcr(i64)""",
    f"""%usual = call i64 @llvm.aarch64.get.fpcr()
    %flushing = or i64 %usual, {1 << 24}  ; the FZ bit of FPCR
    call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
    "call void @llvm.aarch64.set.fpcr(i64 %usual)",
)
_FLUSH_MODES = {"x86_64": _X86, "aarch64": _ARM, "arm64": _ARM}


def native(graph: Graph, width: int, fast_exp: bool) -> Callable[[Any, Any], None]:
    """A function that fills one table from another, each of shape (blocks, numbers, width).

    The numbers are those of the graph's inputs and outputs, which are doubles, in order.
    """
    loops = any(operation.name == "while" for operation in graph.all_operations())
    if arithmetic_in(graph) > MAX_OPERATIONS[loops]:
        raise Unsupported("too much arithmetic")
    code = Translation(width, fast_exp)
    with np.errstate(all="ignore"):
        text = _assembly(graph, code)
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
    room = code.workspace + LINE

    def run(table: np.ndarray, ends: np.ndarray, _owner: Any = engine) -> None:
        workspace = np.empty(room, np.uint8)  # Each call has its own, as threads share a kernel.
        aligned = -(-workspace.ctypes.data // LINE) * LINE
        function(table.ctypes.data, ends.ctypes.data, aligned, len(table))

    return run


def _assembly(graph: Graph, code: Translation) -> str:
    taken = np.cumsum([0, *(value.size for value in graph.inputs)]).tolist()
    given = np.cumsum([0, *(value.size for value in graph.outputs)]).tolist()
    if taken[-1] > MAX_ARGUMENTS:
        raise Unsupported("too many arguments")
    processor = _host()[0].triple.partition("-")[0]
    if processor not in _FLUSH_MODES:
        raise Unsupported(f"the processor {processor}")
    table, ends = Buffer("%table", DOUBLE, 0, False, -1), Buffer("%ends", DOUBLE, 0, False, -1)
    places = zip(graph.inputs, taken, strict=False)
    arguments = [contents(table, value.shape, at) for value, at in places]
    for result, at in zip(code.run(graph, *arguments), given, strict=False):
        code.store(ends, result, at)
    lines = [*code.allocations, *code.levels[0][0]]
    require_small_stack(lines, code.width)
    mode, vector, body = _FLUSH_MODES[processor], code.type(DOUBLE), "\n".join(lines)
    return (
        "\n".join([*code.definitions.values(), mode.declarations])
        + f"""
        define internal void @block(ptr noalias %table, ptr noalias %ends, ptr noalias %workspace)
                noinline nounwind {{
            {body}
            ret void
        }}
        define void @blocks(ptr %tables, ptr %results, ptr %workspace, i64 %count) {{
        start:
            {mode.set}
            br label %next
        next:
            %done = phi i64 [0, %start], [%more, %next]
            %table = getelementptr [{taken[-1]} x {vector}], ptr %tables, i64 %done
            %ends = getelementptr [{given[-1]} x {vector}], ptr %results, i64 %done
            call void @block(ptr %table, ptr %ends, ptr %workspace)
            %more = add i64 %done, 1
            %going = icmp slt i64 %more, %count
            br i1 %going, label %next, label %end
        end:
            {mode.restore}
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
