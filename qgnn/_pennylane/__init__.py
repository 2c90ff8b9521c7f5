"""The PennyLane device ``qgnn.qubit``. Only this package imports PennyLane."""
