# The classical counterpart of deep_qgcn, with a GCNConv in place of each circuit.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.01
    weight_decay: 0.0001
    network:
      class_path: qgnn.baselines.GCN
      init_args:
        hidden_channels: 31
        dropout: 0.5
        input_dropout: 0.0
        residual: true
        norm: batch
        num_layers: 20
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: karate
    adapt_features: true
    undirected: true
trainer:
  max_epochs: 800
