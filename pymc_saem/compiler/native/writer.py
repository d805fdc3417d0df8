"""The one writer of LLVM text: a function's registers, loops, branches and addresses.

Only numbers and names made here enter the text: nothing that a user typed does.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

Integer = str | int  # a register or a constant


class Writer:
    """The body of the function ``kernel``."""

    def __init__(self, parameters: str) -> None:
        self.lines = [f"define void @kernel({parameters}) nounwind {{", "entry:"]
        self.block = "entry"  # the label of the block being written
        self.links: list[str] = []  # the entries of the table ``%calls``, which the caller passes
        self._declarations: dict[str, None] = {}
        self._known: dict[str, str] = {}  # pure instructions whose result is in scope
        self._count = 0

    def text(self) -> str:
        return "\n".join([*self.lines, "ret void", "}", *self._declarations])

    def name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def effect(self, instruction: str) -> str:
        """Write an instruction, and return its register."""
        register = f"%{self.name()}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def pure(self, instruction: str) -> str:
        """As `effect`, but written only if its result is not at hand."""
        if instruction not in self._known:
            self._known[instruction] = self.effect(instruction)
        return self._known[instruction]

    def intrinsic(self, name: str, result: str, args: Sequence[tuple[str, str]]) -> str:
        """The result of one of LLVM's own functions that is `pure`."""
        return self.pure(self.calling(name, result, args))

    def calling(self, name: str, result: str, args: Sequence[tuple[str, str]]) -> str:
        """The instruction that calls one of LLVM's own functions. Each argument is a type and a value."""
        function = f"{result} @llvm.{name}"
        self._declarations[f"declare {function}({', '.join(kind for kind, _ in args)})"] = None
        return f"call {function}({', '.join(map(' '.join, args))})"

    # Memory

    def integer(self, op: str, a: Integer, b: Integer) -> str:
        return self.pure(f"{op} i64 {a}, {b}")

    def choose(self, flag: str, a: Integer, b: Integer) -> str:
        return self.pure(f"select i1 {flag}, i64 {a}, i64 {b}")

    def cell(self, base: str, index: Integer, kind: str = "double") -> str:
        """The address of ``base[index]``. Doubles, integers and pointers all take eight bytes."""
        return self.pure(f"getelementptr {kind}, ptr {base}, i64 {index}")

    def element(self, base: str, row: Integer, stride: Integer, column: Integer = 0) -> str:
        """The address of ``base[row * stride + column]``."""
        return self.cell(self.cell(base, self.integer("mul", row, stride)), column)

    def load(self, kind: str, pointer: str) -> str:
        return self.effect(f"load {kind}, ptr {pointer}, align 8")

    def save(self, kind: str, value: str, pointer: str) -> None:
        self.lines.append(f"store {kind} {value}, ptr {pointer}, align 8")

    def span(self, offsets: str) -> tuple[str, str]:
        """Two consecutive offsets: where some rows begin, and where they end."""
        return self.load("i64", offsets), self.load("i64", self.cell(offsets, 1))

    def link(self, name: str, kind: str) -> str:
        """An entry of the table that the caller passes."""
        if name not in self.links:
            self.links.append(name)
        return self.pure(f"load {kind}, ptr {self.cell('%calls', self.links.index(name))}")

    # Control

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def jump(self, label: str) -> None:
        self.lines.append(f"br label %{label}")

    def only_if(self, flag: str, otherwise: str) -> None:
        """Go on if the flag is set, and else jump."""
        following = self.name()
        self.lines.append(f"br i1 {flag}, label %{following}, label %{otherwise}")
        self.label(following)

    @contextmanager
    def cycle(self, once: bool = False) -> Iterator[str]:
        """Repeat the body until it jumps to the label that it is given; or run it at most ``once``."""
        head = self.name()
        end = self.name()
        known = dict(self._known)
        self.jump(head)
        self.label(head)
        yield end
        self.jump(end if once else head)
        self.label(end)
        self._known = known

    @contextmanager
    def loop(self, start: Integer, stop: Integer, step: int = 1, sums: "Sums | None" = None) -> Iterator[str]:
        """Count from ``start`` towards ``stop``, which is left out. The body is given the counter."""
        sums = sums or Sums("", 0)
        before = self.block
        counter = f"%{self.name()}"
        sums.values = [f"%{self.name()}" for _ in sums.values]
        at_head = list(sums.values)
        with self.cycle() as end:
            head = len(self.lines)
            self.only_if(self.effect(f"icmp {'slt' if step > 0 else 'sgt'} i64 {counter}, {stop}"), end)
            yield counter
            following = self.effect(f"add i64 {counter}, {step}")
            carried = [(counter, "i64", start, following)]
            carried += [(old, sums.kind, "zeroinitializer", new) for old, new in zip(at_head, sums.values, strict=True)]
            self.lines[head:head] = [
                f"{register} = phi {kind} [{first}, %{before}], [{later}, %{self.block}]"
                for register, kind, first, later in carried
            ]
        sums.values = at_head


class Sums:
    """Registers that start a loop at zero. The body replaces ``values`` by their updates; afterwards they are final."""

    def __init__(self, kind: str, count: int) -> None:
        self.kind = kind
        self.values = [""] * count
