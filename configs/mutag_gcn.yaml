# The classical baseline for mutag_qgcn.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.GraphClassifier
  init_args:
    lr: 0.01
    pooling: sum
    network:
      class_path: qgnn.baselines.GCN
      init_args:
        hidden_channels: 32
        num_layers: 3
        dropout: 0.0
data:
  class_path: qgnn.data.GraphDataModule
  init_args:
    dataset: MUTAG
    fold: 0
trainer:
  max_epochs: 100
  monitor: val_loss
