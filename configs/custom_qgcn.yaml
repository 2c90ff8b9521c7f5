# A plain quantum GCN for your own graph: add --data.dataset EDGES and --data.nodes TABLE.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.01
    weight_decay: 0.0005
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 15
        dropout: 0.5
        input_dropout: 0.2
        layers: [classical, {spare_outcome: true}]
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: karate
trainer:
  max_epochs: 200
