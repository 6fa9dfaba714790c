"""Runs dagrt's tests in emulated machines under Debian's PREEMPT_RT kernels."""
