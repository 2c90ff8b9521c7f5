"""Run requests through Qiskit's sampler: on Aer, a fake device or hardware."""
