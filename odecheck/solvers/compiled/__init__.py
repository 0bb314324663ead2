"""Machine code from an expression graph, through LLVM."""
