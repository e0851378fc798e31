"""Load, fault and speed benchmarks, and the harness that the end-to-end tests share with them."""
