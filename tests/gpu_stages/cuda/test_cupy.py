"""What the installed CuPy and NVRTC can tell without a device."""

import inspect
import re
import sys
from functools import reduce
from importlib.util import find_spec, module_from_spec
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from gpu_stages.cuda import device, operands
from gpu_stages.cuda.kernel_source import FOLDER, OPTIONS, source_names, source_of
from gpu_stages.settings import MAX_ENDMEMBERS
from tests.gpu_stages.cuda import stand_in
from tests.gpu_stages.cuda.gpu_model import Gpu


@pytest.fixture(scope="module")
def cupy():
    if not find_spec("cupy"):
        pytest.skip("CuPy is not installed")
    import cupy

    return cupy


@pytest.fixture
def cublas(cupy, monkeypatch):
    """A copy of cupy.cublas on an empty binding: the real one needs cuBLAS, which is 400 MB."""
    monkeypatch.setitem(vars(sys.modules["cupy_backends.cuda.libs"]), "cublas", SimpleNamespace())
    spec = find_spec("cupy.cublas")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(vars(cupy), "cublas", module)
    return module


@pytest.fixture(scope="module")
def nvrtc(cupy):
    try:
        from cupy_backends.cuda.libs import nvrtc

        nvrtc.getVersion()
    except (ImportError, RuntimeError) as error:
        pytest.skip(f"NVRTC is not installed: {device.first_line(error)}")
    return nvrtc


@pytest.mark.parametrize("architecture", ["sm_75", "sm_87", "sm_90"])
@pytest.mark.parametrize("name", source_names())
def test_kernels_compile_without_spills(nvrtc, name, architecture):
    # CuPy adds the first two.
    options = "-ftz=true", "-default-device", f"-arch={architecture}", "--ptxas-options=-v"
    program = nvrtc.createProgram(source_of(name), f"{name}.cu", (), ())
    try:
        # From a cache, ptxas would report nothing.
        uncached = ("--no-cache",) if nvrtc.getVersion() >= (12, 9) else ()
        nvrtc.compileProgram(program, OPTIONS + options + uncached)
    except RuntimeError:
        pytest.fail(nvrtc.getProgramLog(program))
    log, binary = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    nvrtc.destroyProgram(program)
    assert binary and "warning" not in log, log
    usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log)
    assert len(usage) >= log.count("Compiling entry function") > 0, log
    assert set(usage) == {("0", "0", "0")}, log


def test_python_and_the_kernels_agree_on_their_constants():
    text = "".join(path.read_text() for path in FOLDER.iterdir())
    theirs = {name: int(n) for name, n in re.findall(r"constexpr int (\w+) = (\d+);", text)}
    ours = {"WARP": device.WARP, "THREADS": device.THREADS, "VECTORS": operands.VECTORS}
    ours |= {"MOST_MATERIALS": MAX_ENDMEMBERS, "SUMMED_RUN": operands.SUMMED_RUN}
    assert ours.items() <= theirs.items()


def parameters(function):
    """The names of a function's parameters, which Cython may give only in its docstring."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        listed = re.search(r"\((.*?)\)(?: ->.*)?$", function.__doc__.splitlines()[0])[1]
        names = [part.split("=")[0].split()[-1] for part in listed.split(",") if part.strip()]
        return [name for name in names if name not in ("self", "*")]


def assert_is_part_of(ours, theirs, path):
    if isinstance(ours, SimpleNamespace):
        assert isinstance(theirs, ModuleType), path
        for name, member in vars(ours).items():
            assert_is_part_of(member, getattr(theirs, name), f"{path}.{name}")
    elif callable(ours) and ours is not stand_in.CompileException:
        wanted = parameters(ours)
        assert [name for name in parameters(theirs) if name in wanted] == wanted, path


def test_the_stand_in_has_cupys_names_and_signatures(cupy, cublas):
    for name, module in stand_in.modules(Gpu(None)).items():
        assert_is_part_of(module, __import__(name), name)
    for ours, path, names in [
        (stand_in.ndarray, "ndarray", "get set view shape dtype size nbytes data"),
        (stand_in.MemoryPointer, "cuda.MemoryPointer", "memset_async"),
        (stand_in.Stream, "cuda.Stream", "record wait_event synchronize begin_capture end_capture"),
        (stand_in.Graph, "cuda.Graph", "launch"),
        (stand_in.Event, "cuda.Event", "done synchronize"),
        (stand_in.RawModule, "RawModule", "compile get_function"),
    ]:
        theirs = reduce(getattr, path.split("."), cupy)
        for name in names.split():
            assert_is_part_of(getattr(ours, name), getattr(theirs, name), f"{path}.{name}")
    assert "grid, block, args" in cupy.RawKernel.__doc__ + cupy.RawKernel.__call__.__doc__
    assert callable(cupy.cuda.MemoryPool.free_bytes)
    kinds = ["memcpyHostToDevice", "memcpyDeviceToHost", "memcpyDeviceToDevice"]
    assert [getattr(cupy.cuda.runtime, x) for x in kinds] == [device.UP, device.DOWN, device.ACROSS]


def test_cupys_errors_are_of_the_kinds_that_we_catch(cupy):
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert issubclass(cupy.cuda.driver.CUDADriverError, RuntimeError)


@pytest.mark.parametrize("turn", ["NN", "NT", "TN"])
@pytest.mark.parametrize("sizes", [(3, 4, 5), (1, 4, 5), (3, 1, 5), (3, 4, 1), (1, 1, 1)])
def test_cupys_gemm_is_one_sgemm_into_out(cublas, monkeypatch, turn, sizes):
    """Its own Python runs here, on a column-major sgemm with cuBLAS's rules for arguments."""

    def column_major(array, rows, columns, leading, transposed=False):
        rows, columns = (columns, rows) if transposed else (rows, columns)
        assert leading >= rows and (columns - 1) * leading + rows <= array.size
        matrix = np.lib.stride_tricks.as_strided(array, (rows, columns), (4, 4 * leading))
        return matrix.T if transposed else matrix

    def sgemm(handle, turn_a, turn_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        product = column_major(a, m, k, lda, turn_a) @ column_major(b, k, n, ldb, turn_b)
        column_major(c, m, n, ldc)[...] = product

    def on_device(array):
        layout = {"_c_contiguous": True, "_f_contiguous": array.flags.f_contiguous, "ndim": 2}
        pointer = SimpleNamespace(ptr=array)
        return SimpleNamespace(shape=array.shape, dtype=array.dtype, data=pointer, **layout)

    library = SimpleNamespace(
        **{"CUBLAS_OP_N": 0, "CUBLAS_OP_T": 1, "CUBLAS_POINTER_MODE_HOST": 0, "sgemm": sgemm},
        **dict.fromkeys(("getPointerMode", "setPointerMode"), lambda *_: 0),
    )
    monkeypatch.setattr(cublas, "cublas", library)
    monkeypatch.setattr(cublas, "device", SimpleNamespace(get_cublas_handle=int))
    (m, n, k), rng = sizes, np.random.default_rng(0)
    a, b, out = rng.random((m, k), "f4"), rng.random((k, n), "f4"), np.zeros((m, n), "f4")
    given = [x.T.copy() if way == "T" else x for x, way in zip((a, b), turn, strict=True)]
    cublas.gemm(*turn, *map(on_device, [*given, out]))
    np.testing.assert_allclose(out, a @ b, rtol=1e-5)
