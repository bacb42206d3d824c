"""Speed and memory, measured. Run ``python -m benchmarks`` from the clone, on an idle machine."""
