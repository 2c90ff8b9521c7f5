# Suggests missing links in any graph: add --data.dataset EDGES, and --data.nodes TABLE if the nodes
# have features. With --data.target COLUMN it predicts that column of the edges instead.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.LinkPredictor
  init_args:
    lr: 0.00227
    weight_decay: 0.0
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 63
        out_channels: 32
        dropout: 0.395
        input_dropout: 0.316
        layers:
          - classical
          - centred: true
data:
  class_path: qgnn.data.LinkDataModule
  init_args:
    dataset: karate
    adapt_features: true
trainer:
  max_epochs: 150
