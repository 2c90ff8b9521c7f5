# For your own molecules or graphs: add --data.dataset FILE and --data.target COLUMN.
# One qubit for each atom, and bonds as angles. Belief propagation approximates the circuits of
# atoms near a small ring; --backend simulator runs exact light cones instead.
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
