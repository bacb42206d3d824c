"""Everything that LLVM compiles, and the code that writes it. Nothing here is public."""
