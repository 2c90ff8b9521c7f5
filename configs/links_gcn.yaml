# The classical counterpart of links_qgcn, with a GCNConv in place of the quantum layer.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.LinkPredictor
  init_args:
    lr: 0.01
    weight_decay: 0.0
    network:
      class_path: qgnn.baselines.GCN
      init_args:
        hidden_channels: 63
        out_channels: 32
        dropout: 0.5
        input_dropout: 0.2
data:
  class_path: qgnn.data.LinkDataModule
  init_args:
    dataset: karate
    adapt_features: true
trainer:
  max_epochs: 150
