# The hybrid model of Chen et al.: 16 features, no reference amplitude, and a softmax of the
# measured probabilities.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.01
    weight_decay: 0.001
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 16
        dropout: 0.5
        layers:
          - classical
          - {kind: quantum, blocks: 10, readout: probability}
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 300
