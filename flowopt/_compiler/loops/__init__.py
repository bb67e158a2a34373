"""This back end runs one instance of a program, as loops over the long axes of its arrays.

An array's longest axis becomes a loop, and its other axes are unrolled. A *column* is one line of
entries along that axis, and a single `Scalar` stands for all of it. A *wide* array has too many
columns to unroll. `translate` builds a `dataflow` graph for each `function`, which is cut into
segments. `frame` allots their memory, and `code` writes them as LLVM IR.
"""
