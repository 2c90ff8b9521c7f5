# The classical counterpart of cora_qgcn_best: the same filter and training settings, with weight
# matrices in place of the two ansätze.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.06
    weight_decay: 0.0005
    consistency: 1.0
    network:
      class_path: qgnn.baselines.PolynomialGCN
      init_args:
        hidden_channels: 16
        dropout: 0.3
        node_dropout: 0.5
        powers: [0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111]
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 300
  monitor: val_loss
