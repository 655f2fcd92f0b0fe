"""What stands in for a GPU in the tests: a kernel emulator, a strict CuPy, and NVRTC."""
