# The classical baseline on Cora: two graph convolutions.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.03
    weight_decay: 0.0005
    network:
      class_path: qgnn.baselines.GCN
      init_args:
        hidden_channels: 16
        dropout: 0.7
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 300
