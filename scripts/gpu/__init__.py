"""What `scripts/gpu.sh` runs: checks and timings of the project on a real device."""
