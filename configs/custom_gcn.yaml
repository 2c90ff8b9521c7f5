# The classical baseline for custom_qgcn.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.01
    weight_decay: 0.0005
    network:
      class_path: qgnn.baselines.GCN
      init_args:
        hidden_channels: 16
        dropout: 0.5
        input_dropout: 0.2
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: karate
trainer:
  max_epochs: 200
