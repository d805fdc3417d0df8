"""Scalar operations as LLVM instructions on SIMD vectors. Each lane is one draw."""

import math
import struct
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from pymc_saem.compiler.native.writer import Writer

FEWEST_LANES = 4  # on any processor. The algorithms choose their sizes by this, so that results do not depend on it


def _processor_lanes() -> int:
    """Eight doubles with AVX-512, and otherwise four. NumPy knows, and LLVM would have to be imported."""
    extensions = np.show_config("dicts").get("SIMD Extensions", {})
    present = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    return 8 if present & {"AVX512F", "X86_V4"} else FEWEST_LANES


LANES = _processor_lanes()
REAL, INTEGER, FLAG = (f"<{LANES} x {kind}>" for kind in ("double", "i64", "i1"))

Value = str | float  # a register, or a constant for every lane

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil", "trunc": "trunc", "rint": "rint"}
# log(2) in two parts, of which the first times an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_MANTISSA = 52  # bits
_BIAS = 1023  # of the exponent
_SMALLEST = 2.2250738585072014e-308  # below it numbers are subnormal, and slow
_EXP_RANGE = (-708.0, 709.4)  # where 2ⁿ, for the nearest n, is a normal number
# The terms of each series that reach double precision over its range.
_EXP_TERMS = 12
_LOG_TERMS = 10
_SOFTPLUS_TERMS = 15
_TAIL_TERMS = 24
_TAIL_CENTRE = 5.0  # the point of the normal tail that is mapped to the middle of its series' range
_FRACTION_FROM = 2.0  # from here Laplace's continued fraction converges, within this depth:
_FRACTION_DEPTH = 200


def _bits(x: float) -> int:
    return int(struct.unpack("<Q", struct.pack("<d", x))[0])


def _text(x: Value) -> str:
    return x if isinstance(x, str) else "<" + ", ".join([f"double 0x{_bits(x):016X}"] * LANES) + ">"


@cache
def _tail_series() -> list[float]:
    """(1 + x) Φ(-x) exp(x² / 2) for x ≥ 0, in powers of (x - c) / (x + c), where c is `_TAIL_CENTRE`."""

    def function(t: float) -> float:
        x = _TAIL_CENTRE * (1 + t) / (1 - t)
        if x < _FRACTION_FROM:
            return (1 + x) * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2) / 2
        fraction = reduce(lambda rest, k: x + k / rest, range(_FRACTION_DEPTH, 0, -1), x)  # one over Mills's ratio
        return (1 + x) / fraction / math.sqrt(2 * math.pi)

    nodes = np.cos(np.pi * (np.arange(_TAIL_TERMS) + 0.5) / _TAIL_TERMS)
    return [float(c) for c in np.linalg.solve(np.vander(nodes, increasing=True), [function(t) for t in nodes])]


class Code(Writer):
    """A function of vectors. If it ``fuses``, a product and a sum may share one rounding."""

    def __init__(self, parameters: str, fuses: bool = False) -> None:
        super().__init__(parameters)
        self._fuses = fuses
        self._flags: dict[str, str] = {}  # numbers made from a comparison, with its result
        self._negated: dict[Value, Value] = {}  # each result of a negation, with its argument

    def splat(self, scalar: str, kind: str = "double") -> str:
        vector = f"<{LANES} x {kind}>"
        first = self.pure(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        return self.pure(f"shufflevector {vector} {first}, {vector} poison, <{LANES} x i32> zeroinitializer")

    def lane(self, value: Value, lane: int) -> str:
        return self.pure(f"extractelement {REAL} {_text(value)}, i32 {lane}")

    def any_lane(self, flag: str) -> str:
        return self.effect(f"icmp ne i{LANES} {self.effect(f'bitcast {FLAG} {flag} to i{LANES}')}, 0")

    def sum_of_lanes(self, x: str) -> str:
        function = self.calling(f"vector.reduce.fadd.v{LANES}f64", "double", [("double", "-0.0"), (REAL, x)])
        return self.pure(function.replace("call", "call reassoc"))  # in pairs, and not one lane after another

    def load_scalar(self, pointer: str) -> str:
        """One number, for every lane."""
        return self.splat(self.load("double", pointer))

    def load_vector(self, base: str, k: int) -> str:
        """One of the vectors that lie side by side from an address."""
        return self.load(REAL, self.cell(base, k * LANES))

    def store(self, value: Value, pointer: str) -> None:
        self.save(REAL, _text(value), pointer)

    def lanes_before(self, start: str, stop: str) -> str:
        """A mask of the lanes that hold something, in a vector that begins at ``start`` in a row of ``stop`` values."""
        left = self.splat(self.integer("sub", stop, start), "i64")
        return self.pure(f"icmp sgt {INTEGER} {left}, <{', '.join(f'i64 {k}' for k in range(LANES))}>")

    def load_some(self, pointer: str, mask: str, others: Value | None = None) -> str:
        """The lanes outside the mask touch no memory. They repeat the first unless told, and so cause no extra work."""
        others = self.load_scalar(pointer) if others is None else others
        args = [("ptr", pointer), ("i32", "8"), (FLAG, mask), (REAL, _text(others))]
        return self.effect(self.calling(f"masked.load.v{LANES}f64.p0", REAL, args))

    def store_some(self, value: Value, pointer: str, mask: str) -> None:
        args = [(REAL, _text(value)), ("ptr", pointer), ("i32", "8"), (FLAG, mask)]
        self.lines.append(self.calling(f"masked.store.v{LANES}f64.p0", "void", args))

    def store_all(self, values: Sequence[Value], base: str) -> None:
        for k, value in enumerate(values):
            self.store(value, self.cell(base, k * LANES))

    def __call__(self, op: str, *args: Value) -> str:
        """Write one of the operations in FUNCTIONS. Those with no method ``_op_<name>`` are called in a library."""
        if op in _ARITHMETIC:
            return self.pure(f"{_ARITHMETIC[op]}{' contract' * self._fuses} {REAL} {_text(args[0])}, {_text(args[1])}")
        if op in _COMPARISONS:
            return self._number(self.compare(_COMPARISONS[op], *args))
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], *args)
        if op in ("and", "or"):
            return self._number(self.pure(f"{op} {FLAG} {self.flag(args[0])}, {self.flag(args[1])}"))
        method = getattr(self, f"_op_{op}", None)
        return str(method(*args)) if method else self._call(op, args)

    def compare(self, predicate: str, *args: Value) -> str:
        return self.pure(f"fcmp {predicate} {REAL} {_text(args[0])}, {_text(args[1])}")

    def flag(self, x: Value) -> str:
        return self._flags[x] if isinstance(x, str) and x in self._flags else self.compare("une", x, 0.0)

    def select(self, flag: str, a: Value, b: Value) -> str:
        return self.pure(f"select {FLAG} {flag}, {REAL} {_text(a)}, {REAL} {_text(b)}")

    def _number(self, flag: str) -> str:
        number = self.select(flag, 1.0, 0.0)
        self._flags[number] = flag
        return number

    def _intrinsic(self, name: str, *args: Value) -> str:
        return self.intrinsic(f"{name}.v{LANES}f64", REAL, [(REAL, _text(a)) for a in args])

    def _call(self, op: str, args: Sequence[Value]) -> str:
        """Call a scalar function for each lane. Cython's take a trailing flag, which the C library's ignore."""
        function = self.link(op, "ptr")
        result = "poison"
        for lane in range(LANES):
            scalars = [self.lane(a, lane) for a in args]
            value = self.pure(f"call double {function}({''.join(f'double {s}, ' for s in scalars)}i32 0)")
            result = self.pure(f"insertelement {REAL} {result}, double {value}, i32 {lane}")
        return result

    def fused(self, a: Value, b: Value, c: Value) -> str:
        """a * b + c."""
        return self._intrinsic("fmuladd", a, b, c)

    def _polynomial(self, x: str, coefficients: Sequence[Value]) -> Value:
        """Estrin's scheme: its short chains keep the processor's pipelines full."""
        if len(coefficients) == 1:
            return coefficients[0]
        pairs = [self.fused(high, x, low) for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
        return self._polynomial(self("mul", x, x), [*pairs, *coefficients[2 * len(pairs) :]])

    def _bitwise(self, op: str, x: str, n: int) -> str:
        return self.pure(f"{op} {INTEGER} {x}, <{', '.join([f'i64 {n}'] * LANES)}>")

    def _to_bits(self, x: Value) -> str:
        return self.pure(f"bitcast {REAL} {_text(x)} to {INTEGER}")

    def _from_bits(self, x: str) -> str:
        return self.pure(f"bitcast {INTEGER} {x} to {REAL}")

    def _exponential(self, x: Value, offset: float) -> str:
        """exp(x) + offset as 2ⁿ exp(r), with |r| < log(2) / 2. A subnormal result is zero."""
        rounder = 1.5 * 2**_MANTISSA + _BIAS  # adding it rounds, and leaves 2ⁿ's exponent in the low bits
        shifted = self.fused(x, 1 / math.log(2), rounder)
        n = self("sub", shifted, rounder)
        r = self.fused(n, -_LN2_LOW, self.fused(n, -_LN2_HIGH, x))
        power = self._from_bits(self._bitwise("shl", self._to_bits(shifted), _MANTISSA))
        series = self._polynomial(r, [1 / math.factorial(k) for k in range(1, _EXP_TERMS + 1)])
        value = self.fused(self("mul", power, r), series, self("add", power, offset) if offset else power)
        value = self.select(self.compare("olt", x, _EXP_RANGE[0]), offset, value)
        return self.select(self.compare("ogt", x, _EXP_RANGE[1]), math.inf, value)

    def _op_exp(self, x: Value) -> str:
        return self._exponential(x, 0.0)

    def _op_expm1(self, x: Value) -> str:
        return self._exponential(x, -1.0)

    def _op_log(self, x: Value) -> str:
        """n log(2) + 2 artanh((m - 1) / (m + 1)), where x = 2ⁿ m and m² is between 1/2 and 2."""
        low = _bits(math.sqrt(0.5))
        bits = self._bitwise("add", self._to_bits(x), _bits(1.0) - low)
        exponent = self._from_bits(self._bitwise("or", self._bitwise("lshr", bits, _MANTISSA), _bits(2.0**_MANTISSA)))
        m = self._from_bits(self._bitwise("add", self._bitwise("and", bits, 2**_MANTISSA - 1), low))
        s = self("div", self("sub", m, 1.0), self("add", m, 1.0))
        series = self._polynomial(self("mul", s, s), [2 / (2 * k + 1) for k in range(_LOG_TERMS)])
        value = self.fused(self("sub", exponent, 2.0**_MANTISSA + _BIAS), math.log(2), self("mul", s, series))
        value = self.select(self.compare("olt", x, math.inf), value, x)
        outside = self.select(self.compare("olt", x, 0.0), math.nan, -math.inf)
        return self.select(self.compare("olt", x, _SMALLEST), outside, value)

    def _op_log1p(self, x: Value) -> str:
        u = self("add", x, 1.0)
        lost = self("div", self("sub", x, self("sub", u, 1.0)), u)
        return self("add", self("log", u), self("nan_to_zero", lost))

    def _op_pow(self, x: Value, y: Value) -> str:
        size = self("exp", self("mul", y, self("log", self("abs", x))))
        half = self("mul", y, 0.5)
        signed = self.select(self.compare("oeq", half, self("floor", half)), size, self("neg", size))
        negative = self.select(self.compare("oeq", y, self("floor", y)), signed, math.nan)
        return self.select(self.compare("oeq", y, 0.0), 1.0, self.select(self.compare("olt", x, 0.0), negative, size))

    def _decay(self, x: Value) -> str:
        """exp(-|x|), computed once for x and -x."""
        return self("exp", self("neg", self("abs", self._negated.get(x, x))))

    def _op_sigmoid(self, x: Value) -> str:
        decay = self._decay(x)
        upper = self("div", 1.0, self("add", decay, 1.0))
        return self.select(self.compare("olt", x, 0.0), self("mul", decay, upper), upper)

    def _op_softplus(self, x: Value) -> str:
        """log(1 + e) = 2 artanh(e / (2 + e)), which needs no reduction of range for e up to 1."""
        decay = self._decay(x)
        s = self("div", decay, self("add", decay, 2.0))
        series = self._polynomial(self("mul", s, s), [2 / (2 * k + 1) for k in range(_SOFTPLUS_TERMS)])
        return self.fused(s, series, self.select(self.compare("olt", x, 0.0), 0.0, x))

    def _op_log1mexp(self, x: Value) -> str:
        far = self("log1p", self("neg", self("exp", x)))
        near = self("log", self("neg", self("expm1", x)))
        return self.select(self.compare("olt", x, -math.log(2)), far, near)

    def _op_log_ndtr(self, x: Value) -> str:
        """From the smaller tail, which is exp(-x² / 2) times a slowly varying factor."""
        size = self("abs", x)
        below = self.compare("olt", x, 0.0)
        t = self("sub", 1.0, self("div", 2 * _TAIL_CENTRE, self("add", size, _TAIL_CENTRE)))
        factor = self("div", self._polynomial(t, _tail_series()), self("add", size, 1.0))
        exponent = self("mul", self("mul", x, x), -0.5)
        tail = self("mul", factor, self("exp", exponent))
        rest = self("sub", 1.0, tail)
        lost = self("div", self("sub", self("sub", 1.0, rest), tail), rest)  # to rounding, as in log1p
        return self("add", self("log", self.select(below, factor, rest)), self.select(below, exponent, lost))

    def _op_tanh(self, x: Value) -> str:
        e = self("expm1", self("mul", self("abs", x), -2.0))
        return self._intrinsic("copysign", self("div", e, self("add", e, 2.0)), x)

    def _op_neg(self, x: Value) -> str:
        negative = self.pure(f"fneg {REAL} {_text(x)}")
        self._negated[negative] = x
        return negative

    def _op_sign(self, x: Value) -> str:
        return self.select(self.compare("one", x, 0.0), self._intrinsic("copysign", 1.0, x), x)

    def _op_max(self, a: Value, b: Value) -> str:
        return self.select(self.compare("uno", b, b), b, self.select(self.compare("olt", a, b), b, a))

    def _op_min(self, a: Value, b: Value) -> str:
        return self.select(self.compare("uno", b, b), b, self.select(self.compare("olt", b, a), b, a))

    def _op_not(self, x: Value) -> str:
        return self._number(self.pure(f"xor {FLAG} {self.flag(x)}, <{', '.join(['i1 true'] * LANES)}>"))

    def _op_where(self, condition: Value, a: Value, b: Value) -> str:
        return self.select(self.flag(condition), a, b)

    def _op_guard(self, x: Value, valid: Value) -> str:
        return self.select(self.flag(valid), x, -math.inf)

    def _op_given(self, x: Value, *pairs: Value) -> str:
        return _text(x)

    def _op_nonpositive(self, x: Value) -> str:
        return self.select(self.compare("ole", x, 0.0), x, math.nan)

    def _op_nan_to_zero(self, x: Value) -> str:
        return self.select(self.compare("ord", x, x), x, 0.0)

    def _op_finite_or_reject(self, x: Value) -> str:
        return self.select(self.compare("olt", x, math.inf), x, -math.inf)
