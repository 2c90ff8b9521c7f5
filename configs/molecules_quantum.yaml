# For your own molecules or graphs: add --data.dataset FILE and --data.target COLUMN. Each atom is a
# qubit, and the bonds set the angles of two-qubit gates. The simulation is by belief propagation,
# which is approximate for atoms near a small ring. With --backend simulator, each atom's light cone
# (the qubits that can affect it) is simulated exactly instead.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.GraphPredictor
  init_args:
    lr: 0.01
    angle_lr: 0.03
    schedule: cosine
    pooling: null
    network:
      class_path: qgnn.nn.GraphCircuitNet
      init_args:
        layers: 2
        circuits: 16
data:
  class_path: qgnn.data.GraphDataModule
  init_args:
    dataset: MUTAG
    batch_size: 64
    standardize_features: true
backend:
  name: belief-propagation
trainer:
  max_epochs: 60
