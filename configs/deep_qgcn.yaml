# Twenty residual quantum convolutions, for graphs with thousands of labelled nodes. Add
# --data.dataset EDGES and --data.nodes TABLE, or give --data.dataset the name of a data set.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.01
    weight_decay: 0.0001
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 31
        dropout: 0.5
        input_dropout: 0.0
        residual: true
        norm: batch
        layers: [
          quantum, quantum, quantum, quantum, quantum, quantum, quantum, quantum, quantum, quantum,
          quantum, quantum, quantum, quantum, quantum, quantum, quantum, quantum, quantum, quantum,
        ]
      dict_kwargs:
        ansatz: dense
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: karate
    adapt_features: true
    undirected: true
trainer:
  max_epochs: 800
