"""The layer over LLVM writes its instructions, and turns them into machine code."""
