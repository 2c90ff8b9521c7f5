# Start here to classify the nodes of any graph: add --data.dataset EDGES and --data.nodes TABLE, or
# give --data.dataset the name of a data set. The quantum layer trains two graph filters. Half its
# channels start from each node's features, and half from those of its neighbours.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.03
    weight_decay: 0.005
    filter_lr: 0.003
    schedule: cosine
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 63
        dropout: 0.6
        input_dropout: 0.1
        layers:
          - linear
          - powers: [[0.6, 0, 0, 0], [0, 0.333, 0.333, 0.333]]
            train_powers: true
            spare_outcome: true
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: karate
    adapt_features: true
    undirected: true
trainer:
  max_epochs: 150
  monitor: val_loss
