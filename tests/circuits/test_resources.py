from hypothesis import given
from qiskit.quantum_info import Operator

from qgnn.backends._programs import program_of
from qgnn.circuits._export import export
from qgnn.sim._tracing.trace import describe
from tests.helpers import RandomModule, assert_counts_match, random_pattern_circuit, seeds


@given(seeds)
def test_counts_equal_those_of_the_exported_circuit(seed):
    for circuit in (random_pattern_circuit(seed, 6), describe(RandomModule(6, 30, seed), 6)):
        exported, decomposed = (export(circuit, {"q": 6}, flag) for flag in (False, True))
        assert_counts_match(program_of(circuit).resources(), exported, decomposed)


@given(seeds)
def test_export_and_its_decomposition_keep_the_unitary(seed):
    module = RandomModule(4, 25, seed).double()
    for decompose in (False, True):
        assert Operator(export(describe(module, 4), {"q": 4}, decompose)) == Operator(
            module.qiskit()
        )
