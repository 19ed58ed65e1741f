"""Machine code for small JAX programs, made through LLVM without XLA."""
