"""Compiling, threads, array checks, and the sums and sorts that every kernel leans on."""
