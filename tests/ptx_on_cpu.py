"""Running a PTX kernel on the CPU, one thread after another, by translating it to C.

This checks answers, and says nothing of speed. It serves kernels whose threads share nothing, as
LLVM writes them. An unknown instruction raises an error, and so does an access outside the arrays.
Approximate instructions are computed exactly. Results and local memory start as arbitrary bytes.
"""

import ctypes
import functools
import re
import subprocess
import tempfile

import numpy as np

from flowopt._host_call import host_call

PRELUDE = r"""
#include <fenv.h>
#include <math.h>
#include <stdint.h>
#include <string.h>
typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32; typedef uint64_t u64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
typedef unsigned __int128 u128; typedef __int128 s128; typedef float f32; typedef double f64;
typedef union { u64 b; f64 f64; f32 f32; } reg;
static __thread u64 tid_x, ctaid_x, carry, *starts, *ends, buffers, stray, scratch[2];
static int is_table(u64 at);
static u64 checked(u64 at, u64 bytes) {
  for (u64 k = 0; k < buffers; k++)
    if (at >= starts[k] && at + bytes <= ends[k] && at % bytes == 0) return at;
  if (is_table(at)) return at;
  stray = 1;
  return (u64)scratch;
}
"""
LAUNCH = """
u64 launch(u64* first, u64* last, u64 count, u64 blocks, u64 threads) {{
  starts = first; ends = last; buffers = count; stray = 0;
  // XLA's threads flush subnormal numbers to zero, and a GPU does not.
  fenv_t callers; fegetenv(&callers); fesetenv(FE_DFL_ENV);
  for (ctaid_x = 0; ctaid_x < blocks; ctaid_x++)
    for (tid_x = 0; tid_x < threads; tid_x++) {entry}({parameters});
  fesetenv(&callers);
  return stray;
}}
static int is_table(u64 at) {{ return {in_tables}; }}
"""
ORDER = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ORDER |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
INFIX |= {"xor": "^", "and": "&", "or": "|"}
ROUNDING = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
OF_ONE = {"abs": "fabs({})", "sqrt": "sqrt({})", "rcp": "1/{}", "rsqrt": "1/sqrt({})", "neg": "-{}"}
OF_ONE |= {"ex2": "exp2({})", "lg2": "log2({})", "sin": "sin({})", "cos": "cos({})"}
DIRECTED = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}


def launch(ptx, entry, blocks, threads, inputs, results, in_place):
    """Stand in for the launch of a `GpuTarget`."""

    def on_host(*given):
        rng = np.random.default_rng(0)
        sizes = [like.size * like.dtype.itemsize for like in results]
        outputs = [rng.integers(256, size=size, dtype=np.uint8) for size in sizes]
        for k in range(-in_place, 0):
            outputs[k] = np.array(given[k], order="C")
        run(ptx, entry, [*map(np.ascontiguousarray, given), *outputs], blocks, threads)
        launches.append(blocks)
        pairs = zip(outputs, results, strict=True)
        return [array.view(like.dtype).reshape(like.shape) for array, like in pairs]

    return host_call(on_host, results, *inputs)


# The number of blocks of each launch so far.
launches = []


def run(ptx, entry, arrays, blocks, threads):
    """Run a kernel whose parameters are these arrays, which it changes in place."""
    addresses = ctypes.c_uint64 * len(arrays)
    starts = addresses(*(array.ctypes.data for array in arrays))
    ends = addresses(*(array.ctypes.data + array.nbytes for array in arrays))
    if _compile(ptx, entry)(starts, ends, *map(ctypes.c_uint64, (len(arrays), blocks, threads))):
        raise IndexError("A thread read or wrote outside the arrays.")


@functools.cache
def _compile(ptx, entry):
    with tempfile.TemporaryDirectory() as place:
        flags = "-w -shared -fPIC -fwrapv -ffp-contract=off -pipe -xc - -lm -o"
        command = ["gcc", *flags.split(), f"{place}/kernel.so"]
        subprocess.run(command, input=translate(ptx, entry), text=True, check=True)
        return ctypes.CDLL(f"{place}/kernel.so").launch


def translate(ptx, entry):
    ptx = re.sub(r"//.*|^\s*\.(version|target|address_size|pragma).*", "", ptx, flags=re.M)
    ptx = ptx.replace("$", "_")
    tables = re.findall(r"^\.(?:global|const) .*?\.b8 (\S+)\[(\d+)\] = (\{.*?\});", ptx, re.M)
    lines = [PRELUDE, *(f"static _Alignas(16) u8 {n}[{size}] = {v};" for n, size, v in tables)]
    head = r"^(?:\.visible )?\.(?:entry|func)\s*(\([^)]*\))?\s*(\w+)\s*\(([^)]*)\)\s*"
    functions = re.findall(head + r"\{(.*?)^\}", ptx, re.M | re.S)
    names = {
        name: re.findall(r"(\w+)(?:\[\d+\])?\s*[,)]", f"{result}{given})")
        for result, name, given, _ in functions
    }
    heads = {
        name: f"static void {name}({', '.join(f'u64* {p}' for p in own)})"
        for name, own in names.items()
    }
    lines += [f"{head};" for head in heads.values()]
    for _, name, _, body in functions:
        pieces = re.findall(r"\w+:|[{}]|[^\s{};][^;]*;", body)
        lines += [heads[name], "{", *map(_statement, pieces), "}"]
    parameters = ", ".join(f"starts + {k}" for k in range(len(names[entry])))
    in_tables = " || ".join(["0", *(f"at - (u64){n} < {size}" for n, size, _ in tables)])
    return "\n".join(lines) + LAUNCH.format(entry=entry, parameters=parameters, in_tables=in_tables)


def _statement(piece):
    if not piece.endswith(";"):
        return piece + ";" * piece.endswith(":")
    if found := re.fullmatch(r"\.reg \.\w+\s+%(\w+)<(\d+)>;", piece):
        return f"reg {', '.join(f'{found[1]}{k}' for k in range(int(found[2])))};"
    if found := re.fullmatch(r"\.reg \.\w+\s+(.*;)", piece):
        return f"reg {found[1].replace('%', '')}"
    if found := re.fullmatch(r"\.(param|local)\s.*?(\w+)(?:\[(\d+)\])?;", piece):
        space, name, size = found.groups()
        scramble = f"memset({name}, 0xA5 + tid_x, sizeof {name});" * (space == "local")
        return f"_Alignas(16) u64 {name}[{int(size or 8) // 8 + 1}]; {scramble}"
    parts = re.fullmatch(r"(?:@(!?)(%?\w+)\s+)?([\w.]+)\s*(.*);", piece, re.S)
    negated, guard, opcode, rest = parts.groups()
    words = re.findall(r"\{[^}]*\}|\([^)]*\)|\[[^\]]*\]|[^,\s]+", rest)
    try:
        code = _instruction(*opcode.split("."), words=words)
    except (KeyError, IndexError, ValueError):
        raise NotImplementedError(piece) from None
    return f"if ({negated}{_read(guard, 'pred')}) {{ {code} }}" if guard else code


def _bits(word):
    """Return C's expression for the bits of an operand."""
    if found := re.fullmatch(r"0[df]([0-9A-F]+)", word):
        return f"0x{found[1]}ull"
    if re.fullmatch(r"-?\d+|0x\w+", word):
        return f"{word}ull"
    if word in ("%tid.x", "%ctaid.x"):
        return word[1:].replace(".", "_")
    # libdevice's own assembly gives its registers short names. Any other name is an array's.
    is_register = word[0] == "%" or re.fullmatch(r"[a-z]{1,4}\d?|_+temp\d*", word)
    return f"{word.lstrip('%')}.b" if is_register else f"(u64){word}"


def _read(word, kind):
    bits = _bits(word)
    if kind[0] == "f":
        return f"{bits[:-2]}.{kind}" if bits.endswith(".b") else f"((reg){{{bits}}}).{kind}"
    return f"({bits} & 1)" if kind == "pred" else f"(({kind.replace('b', 'u')}){bits})"


def _write(word, kind, value):
    if kind[0] == "f":
        return f"{_read(word, kind)} = {value};"
    value = f"({value}) & 1" if kind == "pred" else f"({kind.replace('b', 'u')})({value})"
    return f"{_bits(word)} = {value};"


def _items(word):
    return re.findall(r"[^\s,{}()]+", word)


def _instruction(op, *mods, words):
    if op in ("bra", "ret"):
        return f"goto {words[0]};" if words else "return;"
    if op == "call":
        (name,) = (word for word in words if word[0] != "(")
        return f"{name}({', '.join(v for word in words if word[0] == '(' for v in _items(word))});"
    kind = mods[-1]
    if op in ("ld", "st"):
        return _access(op, mods, words)
    if op in ("mov", "cvta"):
        return _move(kind, *words)
    if op == "cvt":
        return _convert(mods, *words)
    if op == "selp":
        target, yes, no = map(_bits, words[:3])
        return f"{target} = {_read(words[3], 'pred')} ? {yes} : {no};"
    operands = [_read(word, kind) for word in words[1:]]
    if op == "setp":
        (a, b), test = operands, mods[0]
        unordered = f"({a} != {a} || {b} != {b})" if kind[0] == "f" else "0"
        value = {"nan": unordered, "num": f"!{unordered}"}.get(test)
        passes_nan = f"{unordered} ||" if test[2:] == "u" else f"!{unordered} &&"
        return _write(words[0], "pred", value or f"{passes_nan} {a} {ORDER[test[:2]]} {b}")
    if kind[0] == "f":
        return _on_floats(op, mods, words[0], *operands)
    return _on_integers(op, mods, words, *operands)


def _access(op, mods, words):
    kind, size = mods[-1], int(mods[-1][1:]) // 8
    place, values = (words[1], words[0]) if op == "ld" else words
    (base, _, offset), stored = place[1:-1].partition("+"), "us"[kind[0] == "s"] + kind[1:]
    lines = []
    for k, value in enumerate(map(_bits, _items(values))):
        at = f"{_bits(base)} + ({offset or 0}) + {k * size}"
        at = f"*({stored}*)" + (f"checked({at}, {size})" if "global" in mods else f"({at})")
        lines.append(f"{value} = {at};" if op == "ld" else f"{at} = {value};")
    return "".join(lines)


def _move(kind, target, source):
    half = "" if kind == "pred" else int(kind[1:]) // 2
    if target[0] == "{":
        parts = enumerate(_items(target))
        return "".join(
            _write(v, f"u{half}", f"{_bits(source)} >> {k * half}") for k, v in parts if v != "_"
        )
    if source[0] == "{":
        low, high = (_read(v, f"u{half}") for v in _items(source))
        return f"{_bits(target)} = {low} | (u64){high} << {half};"
    return f"{_bits(target)} = {_bits(source)};"


def _convert(mods, target, source):
    new, old = mods[-2:]
    value = _read(source, old)
    value = next((f"{f}({value})" for mod, f in ROUNDING.items() if mod in mods), value)
    if old[0] == "f" and new[0] != "f":
        limits = np.iinfo(f"{'iu'[new[0] == 'u']}{int(new[1:]) // 8}")
        for limit, test in ((limits.min, "<="), (limits.max, ">=")):
            value = f"({_read(source, old)} {test} {limit}.0 ? ({new}){limit}ull : ({new}){value})"
        value = f"isnan({_read(source, old)}) ? 0 : {value}"
    if "sat" in mods and new[0] == "f":
        value = f"fmin(fmax({value}, 0), 1)"
    return _write(target, new, value)


def _on_floats(op, mods, target, a, b=None, c=None):
    f = "f" * (mods[-1] == "f32")
    known = {"fma": f"fma{f}({a}, {b}, {c})", "copysign": f"copysign({b}, {a})"}
    if op in ("min", "max"):
        first_wins = f"{'!' * (op == 'max')}signbit({a})"
        known[op] = f"{a} == {b} ? ({first_wins} ? {a} : {b}) : f{op}{f}({a}, {b})"
    value = known.get(op) or (OF_ONE[op].format(a) if op in OF_ONE else f"{a} {INFIX[op]} {b}")
    if {"sat", "NaN"} & set(mods):
        raise KeyError(op)
    code = _write(target, mods[-1], value)
    for mod in DIRECTED.keys() & set(mods):
        code = f"fesetround({DIRECTED[mod]}); {code} fesetround(FE_TONEAREST);"
    return code


def _on_integers(op, mods, words, a, b=None, c=None):
    target, kind = words[0], mods[-1]
    bits = 1 if kind == "pred" else int(kind[1:])
    wide = f"{kind[0].replace('b', 'u')}{2 * bits}"
    if op in ("mul", "mad", "madc"):
        a = f"(({wide}){a} * {b} >> {bits * ('hi' in mods)})"
        if "wide" in mods:
            return _write(target, wide, a + (f" + {_read(words[3], wide)}" if c else ""))
        op, b = "addc" if op == "madc" else "add", c or "0"
    if op in ("add", "sub") and "cc" not in mods:
        return _write(target, kind, f"{a} {INFIX[op]} {b}")
    if op in ("add", "sub", "addc", "subc"):
        sign = INFIX[op[:3]]
        total = f"(u128)(u{bits}){a} {sign} (u{bits}){b}" + f" {sign} carry" * (op[3:] == "c")
        carries = f"carry = total >> {bits} & 1;" * ("cc" in mods)
        return f"{{ u128 total = {total}; {_write(target, kind, 'total')} {carries} }}"
    shift = b and _read(words[2], "u32")
    known = {
        "not": f"~{a}",
        "neg": f"-{a}",
        "abs": f"{a} < 0 ? -{a} : {a}",
        "min": f"{a} < {b} ? {a} : {b}",
        "max": f"{a} > {b} ? {a} : {b}",
        "shl": f"{shift} >= {bits} ? 0 : (u64){a} << {shift}",
        "shr": f"({wide}){a} >> ({shift} > {bits} ? {bits} : {shift})",
        "clz": f"{a} ? __builtin_clzll({a}) - {64 - bits} : {bits}",
        "popc": f"__builtin_popcountll({a})",
    }
    if op == "bfe":
        known[op] = f"({kind})((u{bits}){a} << ({bits} - {b} - {c})) >> ({bits} - {c})"
    if op == "shf":
        amount = f"({c} & 31)" if "wrap" in mods else f"({c} > 32 ? 32 : {c})"
        moved = f"<< {amount} >> 32" if "l" in mods else f">> {amount}"
        known[op] = f"((u64){b} << 32 | {a}) {moved}"
    return _write(target, kind, known.get(op) or f"{a} {INFIX[op]} {b}")
