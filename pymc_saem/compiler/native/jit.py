"""LLVM text to a callable address, with a cache in memory and on disk."""

import contextlib
import ctypes
import functools
import hashlib
import os
import tempfile
import threading
from _ctypes import CFuncPtr
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType

from pymc_saem.compiler.functions import SPECIAL

MAY_COMPILE = ContextVar("may_compile", default=False)  # set while the compiled back end is at work
COMPILING = threading.RLock()  # held while a kernel is looked up or made
_loaded: dict[str, tuple[int, object]] = {}  # each address with the engine that keeps it alive


def cache_directory() -> Path:
    chosen = os.environ.get("PYMC_SAEM_CACHE")
    if chosen:
        return Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("pymc_saem")


@functools.cache
def _host() -> tuple[ModuleType, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        features = ""
    return llvm, llvm.get_host_cpu_name(), features


def compile_function(text: str, optimise: bool = True) -> int:
    """The address of the function ``kernel`` that the text defines."""
    with COMPILING:
        return _load(text, optimise)


def _load(text: str, optimise: bool) -> int:
    llvm, cpu, features = _host()
    key = hashlib.sha256(f"{llvm.llvm_version_info} {llvm.get_process_triple()} {cpu} {features} {text}".encode())
    name = key.hexdigest()[:40]
    if name not in _loaded:
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu=cpu, features=features, opt=int(optimise), jit=True)
        path = cache_directory() / f"{name}.kernel"
        code = _read(path)
        if code is None:
            module = llvm.parse_assembly(text)
            module.triple = target.triple
            module.data_layout = str(machine.target_data)
            module.verify()
            code = machine.emit_object(module)
            _write(path, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _loaded[name] = engine.get_function_address("kernel"), engine
    return _loaded[name][0]


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[hashlib.sha256().digest_size :]
    return code if _sealed(code) == stored else None


def _sealed(code: bytes) -> bytes:
    """With a checksum in front, because damaged machine code must never run."""
    return hashlib.sha256(code).digest() + code


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):  # without a cache the next process compiles again, and nothing else changes
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(_sealed(code))
        os.replace(file.name, path)


@functools.cache
def scalar_function(name: str) -> int:
    """The address of a C function of doubles, from SciPy or the C library."""
    if name not in SPECIAL:
        library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
        return _address(getattr(library, name.replace("arc", "a")))
    if name == "zeta":  # SciPy exports no C version of the Hurwitz function
        from scipy.special import zeta

        callback = ctypes.CFUNCTYPE(*[ctypes.c_double] * 3, ctypes.c_int)(lambda s, x, _: zeta(s, x))
        return _loaded.setdefault(name, (_address(callback), callback))[0]
    return _cython_function(name)


def _address(function: CFuncPtr) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _cython_function(name: str) -> int:
    """SciPy exports each in a capsule. A function of several types has a numbered name for each."""
    from scipy.special import cython_special

    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    exported = cython_special.__pyx_capi__
    for candidate in (name, *(f"__pyx_fuse_{k}{name}" for k in range(3))):
        if candidate in exported:
            signature = get_name(exported[candidate])
            if signature.startswith(b"double (double") and b"complex" not in signature:
                return int(get_pointer(exported[candidate], signature))
    raise LookupError(f"This SciPy exports no C function {name}; pass backend='numpy'")
