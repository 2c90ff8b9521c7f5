# Classify molecules by circuits with one qubit for each atom, on one fold of a ten-fold split.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.GraphClassifier
  init_args:
    lr: 0.01
    angle_lr: 0.03
    pooling: sum
    network:
      class_path: qgnn.nn.EquivariantCircuit
      init_args:
        layers: 2
        circuits: 4
data:
  class_path: qgnn.data.GraphDataModule
  init_args:
    dataset: MUTAG
    fold: 0
trainer:
  max_epochs: 60
  monitor: val_loss
