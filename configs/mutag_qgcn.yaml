# Classify molecules with two classical layers and a quantum one, on one fold of a ten-fold split.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.GraphClassifier
  init_args:
    lr: 0.01
    pooling: sum
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels:
        - 32
        - 15
        dropout: 0.0
        layers:
        - classical
        - classical
        - quantum
data:
  class_path: qgnn.data.GraphDataModule
  init_args:
    dataset: MUTAG
    fold: 0
trainer:
  max_epochs: 100
  monitor: val_loss
