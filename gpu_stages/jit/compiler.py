"""Numba's options for the kernels, and the making of self-contained object code from one."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, njit, types
from numba.core import cgutils, config
from numba.core.compiler_lock import global_compiler_lock

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
# Without "nnan" and "ninf", for kernels that must see the NaNs in raw data.
kernel = njit(fastmath={"reassoc", "contract", "nsz", "arcp"}, **_OPTIONS)
finite_kernel = njit(fastmath=True, **_OPTIONS)

_POINTER, _INT, _SIZE = cgutils.voidptr_t, ir.IntType(32), cgutils.intp_t
# What follows an array's object header, as in NumPy's PyArrayObject_fields, which is ABI.
_FIELDS = ir.LiteralStructType(
    [_POINTER, _INT, _SIZE.as_pointer(), _POINTER, _POINTER, _POINTER, _INT]
)
_DATA, _SHAPE, _FLAGS = 0, 2, 6
_C_CONTIGUOUS = 1


@contextmanager
def _compiling_in_any_case() -> Iterator[None]:
    """Sets aside the switches for debugging: kernels can neither be interpreted nor raise."""
    config.reload_config()
    before = config.DISABLE_JIT, config.BOUNDSCHECK
    config.DISABLE_JIT, config.BOUNDSCHECK = 0, None
    try:
        yield
    finally:
        config.DISABLE_JIT, config.BOUNDSCHECK = before


@global_compiler_lock
@_compiling_in_any_case()
def object_code(module: str, name: str, kinds: tuple[Any, ...], symbol: str) -> bytes:
    """Code in which symbol takes a tuple of arguments, and runs the kernel without the GIL.

    Each kind is an array's (dtype, dimensions), (tuple, its members' kinds), or a scalar's type.
    """
    dispatcher = getattr(import_module(module), name)
    signature = tuple(_numba_type(kind) for kind in kinds)
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]
    context = compiled.target_context
    library = context.codegen().create_library(symbol)
    library.add_linking_library(compiled.library)
    code = library.create_ir_module(symbol)
    entry = ir.Function(code, ir.FunctionType(ir.VoidType(), [_POINTER]), symbol)
    builder = ir.IRBuilder(entry.append_basic_block())
    arguments = _unbox_each(context, builder, signature, entry.args[0])
    thread = _call(builder, "PyEval_SaveThread", _POINTER)
    callee = context.declare_function(code, compiled.fndesc)
    context.call_conv.call_function(builder, callee, types.none, signature, arguments)
    _call(builder, "PyEval_RestoreThread", ir.VoidType(), thread)
    builder.ret_void()
    library.add_ir_module(code)
    library.enable_object_caching()
    library.get_pointer_to_function(symbol)  # has the code generated
    _, _, (object_file, _) = library.serialize_using_object_code()
    return bytes(object_file)


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, tuple) and kind[0] is tuple:
        return types.Tuple([_numba_type(member) for member in kind[1]])
    if isinstance(kind, tuple):
        return types.Array(from_dtype(kind[0]), kind[1], "C")
    return {"b": types.boolean, "f": types.float64}.get(np.dtype(kind).kind, types.intp)


def _unbox_each(context: Any, builder: Any, kinds: Any, items: Any) -> list[Any]:
    return [
        _unbox(context, builder, kind, _call(builder, "PyTuple_GetItem", _POINTER, items, _SIZE(n)))
        for n, kind in enumerate(kinds)
    ]


def _unbox(context: Any, builder: Any, kind: Any, item: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, _unbox_each(context, builder, kind, item))
    if kind == types.float64:
        return _call(builder, "PyFloat_AsDouble", ir.DoubleType(), item)
    if kind == types.boolean:
        return builder.icmp_signed(">", _call(builder, "PyObject_IsTrue", _INT, item), _INT(0))
    if kind == types.intp:
        return _call(builder, "PyNumber_AsSsize_t", _SIZE, item, _POINTER(None))
    return _unbox_array(context, builder, kind, item)


def _unbox_array(context: Any, builder: Any, kind: Any, item: Any) -> Any:
    """The tuple keeps it alive throughout the call. The buffer protocol would be far slower."""
    header = _SIZE(object.__basicsize__)
    fields = builder.bitcast(builder.gep(item, [header]), _FIELDS.as_pointer())

    def field(index: int) -> Any:
        return builder.load(builder.gep(fields, [_INT(0), _INT(index)]))

    in_order = builder.and_(field(_FLAGS), _INT(_C_CONTIGUOUS))
    with builder.if_then(builder.icmp_signed("==", in_order, _INT(0)), likely=False):
        # Not PyExc_ValueError: importing Numba gives that symbol another meaning.
        name, text = (
            context.insert_const_string(builder.module, words)
            for words in ("ValueError", "an array is not C-contiguous")
        )
        builtins = _call(builder, "PyEval_GetBuiltins", _POINTER)
        error = _call(builder, "PyDict_GetItemString", _POINTER, builtins, name)
        _call(builder, "PyErr_SetString", ir.VoidType(), error, text)
        builder.ret_void()  # ctypes raises it
    shape = [builder.load(builder.gep(field(_SHAPE), [_INT(n)])) for n in range(kind.ndim)]
    strides = [_SIZE(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(field(_DATA), array.data.type),
        shape=shape,
        strides=strides[: kind.ndim],
        itemsize=strides[-1],
        meminfo=None,
    )
    return array._getvalue()


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
