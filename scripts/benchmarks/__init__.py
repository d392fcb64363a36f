"""The benchmarks. Each function under ``@benchmark``, in any module here, is a command."""
